"""The pipeline, stage by stage. Each stage does only what the run folder's store lacks.

A function here is a thin adapter in ``steps/``. The science is in the folder that its comment names. What a run takes
over from the last is ``inherited``: it goes into the stages that use it, and comes out of them for the next run.
"""

from collections.abc import Sequence
from pathlib import Path

from nn2.engine.context import Context
from nn2.engine.store.record import Record
from nn2.identify.registry import Registry
from nn2.model.field import Field
from nn2.model.reduction import Reduction
from nn2.steps.calibrate import set_flux_scales
from nn2.steps.changes import warn_of_changes
from nn2.steps.characterise import characterise_frames
from nn2.steps.checks import check_results
from nn2.steps.classify import classify_sources
from nn2.steps.detect import find_peaks_in_differences
from nn2.steps.detrend import build_masters
from nn2.steps.differences import write_differences
from nn2.steps.epochs import warp_into_epochs
from nn2.steps.forecast import revise_plan
from nn2.steps.given import describe_given
from nn2.steps.identities import carry_registry, list_sources
from nn2.steps.inheritance import Inheritance, load_inheritance
from nn2.steps.losses import with_losses_reported
from nn2.steps.photometry import measure_light_curves
from nn2.steps.psf import fit_psfs
from nn2.steps.read import Inputs, read_inputs, separate_colours
from nn2.steps.register import Registered, register_frames
from nn2.steps.registry import open_registry
from nn2.steps.repair import repair_frames
from nn2.steps.settled import settle_detections
from nn2.steps.sky import stack_and_catalogue
from nn2.steps.stamps import choose_all_stamps, free_new_variables
from nn2.steps.subtract import subtract_all_pairs
from nn2.steps.tiles import Tile, each_tile, handed_on, plan_tiles
from nn2.steps.versions import FIRST_LOOK, SECOND_LOOK
from nn2.steps.vet import list_detections, vet_peaks, vet_peaks_on_stamps
from nn2.steps.write import draw_results, keep_inheritance, write_results


def run_pipeline(paths: Sequence[Path], context: Context) -> None:
    """From images to light curves."""
    registry = open_registry(context)  # ids, marks and added positions
    inputs = gather_inputs(paths, context)
    warn_of_changes(inputs, registry, context)
    fields, inherited = prepare_fields(inputs, load_inheritance(context.store), context)
    reduction, inherited = reduce_fields(fields, inherited, context)
    reduction = keep_inheritance(reduction, inherited, context)
    registry = carry_registry(registry, inputs, inherited.places, reduction, context)  # identify/: onto today's grids
    measure_and_write(reduction, registry, describe_given(inputs, reduction, context), context)
    write_differences(reduction, context)


def prepare_fields(inputs: Inputs, inherited: Inheritance, context: Context) -> tuple[tuple[Field, ...], Inheritance]:
    """From frames to epochs on the tiles of their fields."""
    registered, inherited = place_frames(inputs, inherited, context)
    revise_plan(inputs.files, registered.frames.source_counts, [field.grid for field in registered.fields], context)
    return warp_into_epochs(registered, context), inherited  # warp/: resample once, and stack a night


def gather_inputs(paths: Sequence[Path], context: Context) -> Inputs:
    """From files to frames that are ready to be measured. `nn2 validate` repeats all that follows, with fakes."""
    inputs = read_inputs(paths, context)  # read/: headers, times, bands
    inputs = build_masters(inputs, context)  # detrend/: bias, flat and fringes for raw frames
    return separate_colours(inputs)  # read/: a Bayer mosaic is three bands


def place_frames(inputs: Inputs, inherited: Inheritance, context: Context) -> tuple[Registered, Inheritance]:
    """From frames to their places on the grids."""
    frames = characterise_frames(inputs, context)  # characterise/: sky, noise, defects, sources
    registered, inherited = register_frames(frames, inherited, context)  # register/: fields, grids, tiles, flux scales
    return repair_frames(registered, inherited, context)  # warp/: what stays on the chip is a defect


def reduce_fields(fields: Sequence[Field], inherited: Inheritance, context: Context) -> tuple[Reduction, Inheritance]:
    """From epochs to the list of what varies. Between its two looks, each tile learns what its margin holds."""
    tiles = each_tile(FIRST_LOOK, look_at_the_stamps, plan_tiles(fields, inherited, context), context)
    on_stamps = list_detections(fields, tiles, context).found
    tiles = [free_new_variables(tile, on_stamps, context) for tile in tiles]
    tiles = each_tile(SECOND_LOOK, look_everywhere, tiles, context)
    reduction = with_losses_reported(list_detections(fields, tiles, context), context)  # vet/: one list, and movers
    return set_flux_scales(reduction, context), handed_on(inherited, tiles)  # calibrate/: each band's zero point


def look_at_the_stamps(tile: Tile, context: Context) -> Tile:
    """From the epochs of one tile to the variables that may have helped to fix their own kernels."""
    tile = fit_psfs(tile, context)  # psf/: the coadd, its stars, each epoch's PSF
    return vet_peaks_on_stamps(subtract_and_search(tile, context), context)


def look_everywhere(tile: Tile, context: Context) -> Tile:
    """From there to all of its detections."""
    if tile.has_freed:  # its kernels are fitted again
        tile = subtract_and_search(tile, context)
    tile = vet_peaks(tile, context)  # vet/: fit each position, reject artefacts
    return settle_detections(tile, context)  # vet/: what the next night need not judge again


def subtract_and_search(tile: Tile, context: Context) -> Tile:
    """From epochs and their PSFs to the places that may vary."""
    tile = choose_all_stamps(tile, context)  # subtraction/: and their variables
    tile = subtract_all_pairs(tile, context)  # subtraction/: a kernel for each pair
    return find_peaks_in_differences(tile, context)  # detect/: all pairs, and bumps in time


def measure_and_write(reduction: Reduction, registry: Registry, given: Record, context: Context) -> None:
    """From positions to the files of the run folder. `nn2 measure` repeats this with more positions."""
    listing = list_sources(reduction, registry, context)  # identify/: targets, ids and marks
    sources = listing.numbered.sources
    with measure_light_curves(reduction, sources, context) as curves:  # photometry/: A and E; solver/: V, zero level
        checked = check_results(curves, context)  # checks/: can these curves be trusted?
        sky = stack_and_catalogue(curves, context)  # sky/: deep stacks, stars and galaxies
        descriptions = classify_sources(curves, sky, context)  # classify/: hosts, peaks, periods, classes
        tables = write_results(curves, checked, sky, descriptions, listing, given, context)  # output/: the tables
    draw_results(reduction, tables, checked, sky, context)  # output/: stacks, plots, report
