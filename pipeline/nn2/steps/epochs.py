"""Sort registered frames into epochs, and describe those that reach the patches of their grid."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from nn2.engine.context import Context
from nn2.engine.problems import record_of
from nn2.engine.store.products import Store
from nn2.model.field import EpochInfo, Field
from nn2.model.frame import Epoch, FrameSummary
from nn2.model.grid import Box
from nn2.model.pointing import is_one_pointing
from nn2.register.placement import extent_of
from nn2.steps.forced import check_requests
from nn2.steps.read import require_reference
from nn2.steps.register import PlacedFrame, Registered, RegisteredField
from nn2.steps.warp import Exposures, Warp, make_warps, plan_warps
from nn2.warp.nights import group_epochs, header_zero_point, mean_time
from nn2.wording import counted

_MJD_ZERO = date(1858, 11, 17)
_ID_LETTERS = 48
_ID_DIGITS = 6


def warp_into_epochs(registered: Registered, context: Context) -> tuple[Field, ...]:
    """Bring the frames onto their grids.

    Returns each field that has something to subtract, and raises `NN2Error` if none has. A grid keeps only patches
    that have epochs. The first field also lists the unused inputs.
    """
    problems, frames = context.problems, registered.frames
    fields = [field for each in registered.fields if (field := _warped_field(each, frames.summaries, context))]
    if not fields:
        raise problems.too_few_epochs(_usable(registered.fields, context.config.stack))
    require_reference(frames.inputs.reference, context, [fields[0].grid.reference])
    problems.show_lone_frames()
    check_requests(fields, context.config)
    everything = sorted((*fields[0].inputs, *problems.left_out), key=lambda record: record.name)
    return replace(fields[0], inputs=tuple(everything)), *fields[1:]


def _usable(fields: Sequence[RegisteredField], stack: str | None) -> str:
    epochs = [exposures for field in fields for exposures in _epochs(field, stack).values()]
    if any(len(exposures) > 1 for exposures in epochs):
        return f"the usable exposures stack into {counted(len(epochs), 'night')} (--stack none keeps them apart)"
    bands = Counter(exposures[0][0].handle.file.meta.band for exposures in epochs)
    listed = ", ".join(f"{count} in band {band}" for band, count in sorted(bands.items()))
    return f"there {'is' if len(epochs) == 1 else 'are'} {listed or 'none'}"


def _warped_field(field: RegisteredField, summaries: dict[str, FrameSummary], context: Context) -> Field | None:
    epochs = _epochs(field, context.config.stack)
    planned = plan_warps(field.grid.patches, epochs)
    failures = make_warps(planned, context)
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
        for chip in (chip for chips in exposures for chip in chips):
            file = chip.handle.file
            if epoch in used:
                records.append(replace(record_of(file, epoch), taken_out=chip.taken_out))
            elif epoch in tried:
                context.problems.refuse_file(file, "it could not be warped; nn2.log has the details")
            else:
                context.problems.leave_alone(file)
    if not infos:
        return None
    infos.sort(key=lambda info: (info.mjd is None, info.mjd or 0, info.name, info.id))
    covered = {patch for info in infos for patch in info.keys}
    grid = replace(field.grid, patches=tuple(patch for patch in field.grid.patches if patch.name in covered))
    # Not the epochs' own extents: a stack of many exposures would count as one stray.
    of_exposures = [extent for info in infos for extent in _extents(epochs[info.id])]
    return Field(grid, tuple(records), tuple(infos), is_one_pointing(of_exposures))


def _extents(exposures: Exposures) -> list[Box]:
    return [extent_of(chip.placement for chip in chips) for chips in exposures]


def _epochs(field: RegisteredField, stack: str | None) -> dict[str, Exposures]:
    """The frames of each epoch, by its identifier."""
    epochs = {}
    outlines = {name: frame.placement.bounds for name, frame in field.frames.items()}
    for group in group_epochs([frame.handle.file for frame in field.frames.values()], stack, outlines):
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
    scaled = [[(summaries[chip.handle.file.name], chip.placement.scale) for chip in each] for each in exposures]
    chips = [chip for each in scaled for chip in each]
    mjd, meta = mean_time(scaled), chips[0][0].meta
    zero_point, zero_point_error = header_zero_point(chips)
    return EpochInfo(
        id=warps[0].epoch,
        name=_name(exposures, mjd),
        mjd=mjd,
        band=meta.band,
        fwhm_px=float(np.median([store.load(warp.product, Epoch).fwhm_px for warp in warps])),
        scale=float(np.median([scale for _, scale in chips])),
        zero_point=zero_point,
        keys={warp.patch.name: warp.key for warp in warps},
        zero_point_error=zero_point_error,
        frames=tuple(chip.repairs for each in exposures for chip in each if chip.repairs),
        camera=meta.camera_name,
        extent=Box.holding(_extents(exposures)),
    )


def _name(exposures: Exposures, mjd: float | None) -> str:
    file = exposures[0][0].handle.file
    if len(exposures) > 1 and mjd is not None:
        return f"{_MJD_ZERO + timedelta(days=int(mjd))} {file.meta.band} ({len(exposures)} exposures)"
    return file.name if len(exposures[0]) == 1 else f"exposure {file.meta.exposure}"
