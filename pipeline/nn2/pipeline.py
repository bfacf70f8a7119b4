"""The pipeline, stage by stage. Each stage does only what the run folder's store lacks.

A function here is a thin adapter in ``steps/``. The science is in the folder that its comment names.
"""

from collections.abc import Sequence
from pathlib import Path

from nn2.engine.context import Context
from nn2.model.field import Field
from nn2.model.reduction import Reduction
from nn2.steps.calibrate import set_flux_scales
from nn2.steps.characterise import characterise_frames
from nn2.steps.checks import check_results
from nn2.steps.detect import find_peaks_in_differences
from nn2.steps.detrend import build_masters
from nn2.steps.epochs import warp_into_epochs
from nn2.steps.forecast import revise_plan
from nn2.steps.photometry import measure_light_curves
from nn2.steps.psf import fit_psfs
from nn2.steps.read import Inputs, read_inputs, separate_colours
from nn2.steps.register import Registered, register_frames
from nn2.steps.repair import repair_frames
from nn2.steps.stamps import free_new_variables
from nn2.steps.subtract import subtract_all_pairs
from nn2.steps.vet import vet_peaks, vet_peaks_on_stamps
from nn2.steps.write import keep_reduction, write_results


def run_pipeline(paths: Sequence[Path], context: Context) -> None:
    """From images to light curves."""
    fields = prepare_fields(paths, context)
    reduction = reduce_fields(fields, context)
    keep_reduction(reduction, context)
    measure_and_write(reduction, context)


def prepare_fields(paths: Sequence[Path], context: Context) -> tuple[Field, ...]:
    """From files to epochs on one grid."""
    registered = place_frames(gather_inputs(paths, context), context)
    revise_plan(registered.frames.inputs.files, registered.frames.source_counts, context)
    return warp_into_epochs(registered, context)  # warp/: resample once, and stack a night


def gather_inputs(paths: Sequence[Path], context: Context) -> Inputs:
    """From files to frames that are ready to be measured. `nn2 validate` repeats all that follows, with fakes."""
    inputs = read_inputs(paths, context)  # read/: headers, times, bands
    inputs = build_masters(inputs, context)  # detrend/: bias, flat and fringes for raw frames
    return separate_colours(inputs)  # read/: a Bayer mosaic is three bands


def place_frames(inputs: Inputs, context: Context) -> Registered:
    """From frames to their places on a grid."""
    frames = characterise_frames(inputs, context)  # characterise/: sky, noise, defects, sources
    registered = register_frames(frames, context)  # register/: one grid and one flux scale
    return repair_frames(registered, context)  # warp/: what stays on the chip is a defect


def reduce_fields(fields: Sequence[Field], context: Context) -> Reduction:
    """From epochs to the list of what varies."""
    with_psfs = fit_psfs(fields, context)  # psf/: the coadd, its stars, each epoch's PSF
    while True:
        reduction = subtract_all_pairs(with_psfs, context)  # subtraction/: a kernel for each pair
        peaks = find_peaks_in_differences(reduction, context)  # detect/: both signs, all pairs
        if free_new_variables(vet_peaks_on_stamps(peaks, context), context):
            continue  # again, since a variable helped to fix its own kernels
        reduction = vet_peaks(peaks, context)  # vet/: fit each position, reject artefacts
        if not free_new_variables(reduction, context):
            break
    return set_flux_scales(reduction, context)  # calibrate/: the zero point of each band


def measure_and_write(reduction: Reduction, context: Context) -> None:
    """From positions to the files of the run folder. `nn2 measure` repeats this with more positions."""
    curves = measure_light_curves(reduction, context)  # photometry/: A and E; solver/: V, zero level
    checked = check_results(curves, context)  # checks/: can these curves be trusted?
    write_results(checked, context)  # output/: tables, plots, report
