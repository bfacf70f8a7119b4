"""The report's colour cut-out of the deep stacks around each candidate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from nn2.engine.context import Context
from nn2.engine.store.files import OutputFiles
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.grid import Box, Patch
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.output.report.pictures import colour_picture
from nn2.output.stacks import read_stack
from nn2.read.passbands import passband_of
from nn2.steps.report_stamps import series_of_rows
from nn2.steps.sky import sky_product
from nn2.steps.stack_files import stack_file

_FOLDER = "report/hosts"
_FILES_PER_TASK = 256
_LEAST_REACH_FWHM = 8
_HOST_RADII = 3
"""So many RMS radii of a galaxy hold all of it that shows."""
_MOST_REACH_PX = 200
_MOST_BANDS = 3
_BLUE_TO_RED = "ubgvrizyjhk"


@dataclass(frozen=True)
class _Cutout:
    """All that a picture is made of. It is named by this, so that an old page cannot show a new picture."""

    patch: Patch
    stacks_key: str
    box: Box
    """On the grid."""
    bands: tuple[str, ...]
    """From blue to red."""
    files: tuple[str, ...]
    """Their stacks."""
    is_calibrated: bool

    def has_stacks(self, root: Path) -> bool:
        return all((root / name).exists() for name in self.files)


@dataclass(frozen=True)
class _Stacks:
    """Those of one patch."""

    patch: Patch
    key: str
    files: dict[str, str]
    """By band."""
    calibrated: set[str]
    seeing_px: float
    """Of the sharpest band."""

    @staticmethod
    def of(handles: Sequence[SeriesHandle], reduction: Reduction, store: Store) -> "_Stacks | None":
        patch = handles[0].patch
        key = store.key_of(sky_product(patch.name))
        if key is None:
            return None
        files = {handle.band: stack_file(handle, reduction) for handle in handles}
        calibrated = {handle.band for handle in handles if reduction.scale_of(handle).calibrated}
        return _Stacks(patch, key, files, calibrated, min(handle.seeing_px for handle in handles))


def write_host_pictures(
    reduction: Reduction, candidates: Sequence[dict[str, Any]], context: Context
) -> dict[str, dict[str, Any]]:
    """Returns, by the key of each candidate that has a picture: its file, its box on the grid, and its bands."""
    stacks = {name: _Stacks.of(own, reduction, context.store) for name, own in reduction.series_by_patch().items()}
    cutouts = {
        row["key"]: _cutout(row, own)
        for row, handles in zip(candidates, series_of_rows(candidates, reduction), strict=True)
        if handles and (own := stacks[handles[0].patch.name])
    }
    names = {key: f"{_FOLDER}/{key}-{make_key(cutout)[:8]}.jpg" for key, cutout in cutouts.items()}
    root = context.folder.root
    files = {names[key]: cutout for key, cutout in cutouts.items()}
    # The user may have moved the stacks away. Pictures that were drawn from them stay.
    files = {name: each for name, each in files.items() if (root / name).exists() or each.has_stacks(root)}
    context.cache.write_files("Drawing hosts", _FOLDER, _draw_cutouts, files, _FILES_PER_TASK)
    return {
        key: {"path": names[key], "box": cutout.box.edges, "bands": cutout.bands}
        for key, cutout in cutouts.items()
        if (root / names[key]).exists()
    }


def colour_bands(bands: Sequence[str]) -> tuple[str, ...]:
    """At most three, from blue to red. Those of an unknown passband serve only if none is known."""
    letters = {band: passband.letter[0].lower() for band in bands if (passband := passband_of(band))}
    ranks = {band: _BLUE_TO_RED.index(letter) for band, letter in letters.items() if letter in _BLUE_TO_RED}
    ordered = sorted(ranks, key=ranks.__getitem__) or list(bands)
    if len(ordered) <= _MOST_BANDS:
        return tuple(ordered)
    middle = len(ordered) // 2  # the outer bands of a set are its shallowest
    return tuple(ordered[middle - 1 : middle + 2])


def _cutout(row: dict[str, Any], stacks: _Stacks) -> _Cutout:
    reach_px = _LEAST_REACH_FWHM * stacks.seeing_px
    if host := row["host"]:
        offset_px = math.hypot(host["x"] - row["x"], host["y"] - row["y"])
        reach_px = max(reach_px, offset_px + _HOST_RADII * (host["radius"] or 0))
    box = Box.around(row["x"], row["y"], 2 * round(min(reach_px, _MOST_REACH_PX)) + 1)
    covering = [band for band in stacks.files if band in row["bands"]]
    bands = colour_bands(covering or list(stacks.files))
    files = tuple(stacks.files[band] for band in bands)
    return _Cutout(stacks.patch, stacks.key, box, bands, files, stacks.calibrated.issuperset(bands))


def _draw_cutouts(files: OutputFiles, cutouts: dict[str, _Cutout]) -> None:
    read = lru_cache(_MOST_BANDS)(read_stack)
    for name, cutout in sorted(cutouts.items(), key=lambda item: item[1].files):
        images, sky_variances = zip(*(read(files.root / each) for each in cutout.files), strict=True)
        on_patch = cutout.box.moved(-cutout.patch.box.x0, -cutout.patch.box.y0)
        planes, noise = on_patch.cut_all(images), np.sqrt(sky_variances)
        if not cutout.is_calibrated:  # counts give no colour, so the sky's noise is made grey
            planes, noise = planes / noise[:, None, None], np.ones_like(noise)
        files.write(name, partial(Path.write_bytes, data=colour_picture(planes, noise)))
