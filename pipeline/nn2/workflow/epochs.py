"""The first half of a run: from input files to epochs on the patches of a common grid."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from nn2.frame import Epoch, FrameSummary
from nn2.read.catalog import read_catalog
from nn2.store.products import Store
from nn2.survey import EpochInfo, Survey
from nn2.wording import counted
from nn2.workflow.context import Context
from nn2.workflow.fates import Fates, record_of
from nn2.workflow.fields import Field, PlacedFrame, prepare_fields
from nn2.workflow.forecast import announce_plan
from nn2.workflow.frames import prepare_frames
from nn2.workflow.inputs import Inputs, gather_inputs, unusable_reference
from nn2.workflow.masters import prepare_masters
from nn2.workflow.nights import group_epochs
from nn2.workflow.warps import Exposures, Warp, make_warps, plan_warps

_MJD_ZERO = date(1858, 11, 17)
_ID_LETTERS = 48
_ID_DIGITS = 6


def prepare_surveys(inputs: Sequence[Path], context: Context) -> tuple[Survey, ...]:
    """Bring the inputs onto their grids, doing only what the store lacks.

    Returns one survey for each field that has something to subtract, and raises `NN2Error` if none has. A grid
    keeps only patches that have epochs. The first survey also lists the unused inputs and the failures.
    """
    fates = Fates()
    catalog = read_catalog(context.config.catalog) if context.config.catalog else None
    found = gather_inputs(inputs, context, fates)
    _require_two_frames(found, fates)
    announce_plan(found.files, context)
    frames = prepare_frames(found, prepare_masters(found, context, fates), context, fates)
    _require_reference(found, context, fates)
    fields = prepare_fields(frames, found, catalog, context, fates)
    summaries = {summary.name: summary for _, summary in frames}
    surveys = [survey for field in fields if (survey := _survey(field, summaries, context, fates))]
    if not surveys:
        raise fates.too_few_epochs(_usable(fields, context.config.stack))
    _require_reference(found, context, fates, [field.grid.reference for field in fields])
    fates.show_lone_frames()
    everything = sorted((*surveys[0].inputs, *fates.left_out), key=lambda record: record.name)
    return replace(surveys[0], inputs=tuple(everything), failures=tuple(fates.failures)), *surveys[1:]


def _require_two_frames(inputs: Inputs, fates: Fates) -> None:
    science = sum(file.meta.kind == "science" for file in inputs.files)
    if science < 2:
        raise fates.too_few_epochs(f"the inputs hold {counted(science, 'readable science frame')}")


def _require_reference(inputs: Inputs, context: Context, fates: Fates, grids: Sequence[str | None] = ()) -> None:
    """The reference need not be an epoch (it may be of another band), but it must have given its grid."""
    for record in fates.left_out:
        if record.name == inputs.reference and record.name not in grids:
            raise unusable_reference(context.config.reference, record.reason)


def _usable(fields: Sequence[Field], stack: str | None) -> str:
    epochs = [exposures for field in fields for exposures in _epochs(field, stack).values()]
    if any(len(exposures) > 1 for exposures in epochs):
        return f"the usable exposures stack into {counted(len(epochs), 'night')} (--stack none keeps them apart)"
    bands = Counter(exposures[0][0].handle.file.meta.band for exposures in epochs)
    listed = ", ".join(f"{count} in band {band}" for band, count in sorted(bands.items()))
    return f"there {'is' if len(epochs) == 1 else 'are'} {listed or 'none'}"


def _survey(field: Field, summaries: dict[str, FrameSummary], context: Context, fates: Fates) -> Survey | None:
    epochs = _epochs(field, context.config.stack)
    planned = [warp for patch in field.grid.patches for warp in plan_warps(patch, epochs)]
    failures = make_warps(planned, context, fates)
    made: dict[str, list[Warp]] = {epoch: [] for epoch in epochs}
    for warp in planned:
        if warp.product not in failures:
            made[warp.epoch].append(warp)
    infos = [_describe(epochs[epoch], warps, summaries, context.store) for epoch, warps in made.items() if warps]
    if max(Counter(info.band for info in infos).values(), default=0) < 2:
        infos = []
    used = {info.id for info in infos}
    tried = {warp.epoch for warp in planned if warp.product in failures}
    records = []
    for epoch, exposures in epochs.items():
        for file in (chip.handle.file for chips in exposures for chip in chips):
            if epoch in used:
                records.append(record_of(file, epoch))
            elif epoch in tried:
                fates.refuse_file(file, "it could not be warped; nn2.log has the details")
            else:
                fates.leave_alone(file)
    if not infos:
        return None
    infos.sort(key=lambda info: (info.mjd is None, info.mjd or 0, info.name, info.id))
    covered = {patch for info in infos for patch in info.keys}
    grid = replace(field.grid, patches=tuple(patch for patch in field.grid.patches if patch.name in covered))
    return Survey(grid, tuple(records), tuple(infos), ())


def _epochs(field: Field, stack: str | None) -> dict[str, Exposures]:
    """The frames of each epoch, by its identifier."""
    epochs = {}
    for group in group_epochs([frame.handle.file for frame in field.frames.values()], stack):
        # In order of content, so that no name or time changes the order of a sum.
        chips = (sorted((field.frames[file.name] for file in files), key=_content) for files in group)
        exposures = tuple(sorted(map(tuple, chips), key=lambda each: _content(each[0])))
        epochs[_identifier(exposures)] = exposures
    return epochs


def _content(frame: PlacedFrame) -> str:
    return frame.handle.id


def _identifier(exposures: Exposures) -> str:
    """Readable, and free of times and folders. The digits keep apart files of one name."""
    first = min((chip.handle for chips in exposures for chip in chips), key=lambda h: (Path(h.file.path).name, h.id))
    stem = first.file.meta.exposure or re.sub(r"(?i)(\.(fits?|fts|fz|gz))+$", "", Path(first.file.path).name)
    words = re.sub(r"[^A-Za-z0-9_]+", "-", stem)[:_ID_LETTERS].strip("-") or "frame"
    return f"{words}{'-night' * (len(exposures) > 1)}-{first.id[:_ID_DIGITS]}"


def _describe(exposures: Exposures, warps: list[Warp], summaries: dict[str, FrameSummary], store: Store) -> EpochInfo:
    chips = [(chip.placement.scale, summaries[chip.handle.file.name].meta) for each in exposures for chip in each]
    zero_points = [meta.zero_point + 2.5 * math.log10(scale) for scale, meta in chips if meta.zero_point is not None]
    errors = [meta.zero_point_error for _, meta in chips if meta.zero_point_error is not None]
    mjd = _mean_time(exposures, summaries)
    return EpochInfo(
        id=warps[0].epoch,
        name=_name(exposures, mjd),
        mjd=mjd,
        band=chips[0][1].band,
        fwhm_px=float(np.median([store.load(warp.product, Epoch).fwhm_px for warp in warps])),
        scale=float(np.median([scale for scale, _ in chips])),
        zero_point=float(np.median(zero_points)) if zero_points else None,
        keys={warp.patch.name: warp.key for warp in warps},
        zero_point_error=float(np.median(errors)) if errors else None,
    )


def _mean_time(exposures: Exposures, summaries: dict[str, FrameSummary]) -> float | None:
    """With the weights that the exposures have in the stack."""
    times = [chips[0].handle.file.meta.mjd for chips in exposures]
    if len(times) == 1:
        return times[0]
    errors = [np.median([_flux_error(chip, summaries[chip.handle.file.name]) for chip in each]) for each in exposures]
    return float(np.average(np.array(times, float), weights=1 / np.square(errors)))


def _flux_error(frame: PlacedFrame, summary: FrameSummary) -> float:
    """Of a faint star on the common scale, but for a constant factor."""
    return summary.noise * summary.fwhm_px * frame.placement.scale


def _name(exposures: Exposures, mjd: float | None) -> str:
    file = exposures[0][0].handle.file
    if len(exposures) > 1 and mjd is not None:
        return f"{_MJD_ZERO + timedelta(days=int(mjd))} {file.meta.band} ({len(exposures)} exposures)"
    return file.name if len(exposures[0]) == 1 else f"exposure {file.meta.exposure}"
