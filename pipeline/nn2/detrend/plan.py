"""Sort frames by camera, chip, band and observing run, and decide which masters to build."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from nn2.detrend.cameras import Camera, Purpose, camera_named, mjd_of
from nn2.detrend.geometry import find_layout
from nn2.detrend.header import ChipHeader
from nn2.detrend.recipes import DetrendPlan, MasterKind, Recipe
from nn2.detrend.recognise import purpose_of
from nn2.detrend.single.plan import plan_single_chips
from nn2.read.headers.wcs import parse_wcs
from nn2.read.inputs import FrameFile

RUN_GAP_DAYS = 7
"""Mosaic cameras are mounted for dark time, and come off the telescope for longer than this."""
RUN_LENGTH_DAYS = 30
"""A camera that stays on gets new masters every lunation."""
FAR_DAYS = 45
"""Beyond the neighbouring run, the user is told how old a calibration is."""
MAX_INPUTS = 40
"""More frames would lower a master's noise by nothing that matters."""
POOLED_EXPOSURES = 8
"""Runs are pooled until they have this many science exposures to make a master from."""
MIN_EXPOSURES = 3
"""The fewest that can outvote a source in one of them."""
DITHER_ARCSEC = 4.0
"""Pointings closer than this keep a star on the same pixels."""


@dataclass(frozen=True)
class _Raw:
    """A raw frame. Only frames of one `detector` can calibrate each other."""

    file: FrameFile
    camera: Camera
    purpose: Purpose
    detector: Hashable
    chip: int
    band: str
    mjd: float


def plan_detrending(files: Sequence[FrameFile], cameras: Sequence[Camera]) -> DetrendPlan:
    """Plan the masters that the raw science frames among recognised `files` need, and no others."""
    mosaics = _plan_mosaics([file for file in files if file.meta.camera], cameras)
    singles = plan_single_chips([file for file in files if not file.meta.camera])
    recipes, reasons = mosaics.recipes + singles.recipes, mosaics.unused | singles.unused
    used = {file.name for recipe in recipes for file in recipe.inputs}
    spare = [file for file in files if file.meta.kind != "science" and file.name not in used]
    unused = {file.name: reasons.get(file.name) or _why_spare(file, recipes) for file in spare}
    return DetrendPlan(recipes, mosaics.uses | singles.uses, mosaics.notes + singles.notes, unused)


def _why_spare(file: FrameFile, recipes: Sequence[Recipe]) -> str:
    meta = file.meta
    if meta.kind == "focus":
        return "it calibrates nothing"
    if meta.kind == "dark" and meta.camera:
        return f"the dark current of {meta.camera} is small beside the sky"
    built = {(first.camera, first.chip, first.kind, first.band) for first in (each.inputs[0].meta for each in recipes)}
    if (meta.camera, meta.chip, meta.kind, meta.band) in built:
        return "there are enough others, or others nearer in time"
    return "no raw science frame has its camera, chip and band"


def _plan_mosaics(files: Sequence[FrameFile], cameras: Sequence[Camera]) -> DetrendPlan:
    raws = sorted(filter(None, (_as_raw(file, cameras) for file in files)), key=lambda raw: (raw.mjd, raw.file.name))
    planner = _Planner(raws)
    science = [raw for raw in raws if raw.purpose == "science"]
    for raw in science:
        planner.add_bias(raw)
    for frames in _grouped(science, lambda raw: (raw.detector, raw.band)):
        planner.add_flats_and_fringes(frames)
    planner.note_gaps(science)
    uses = {file.name: planner.uses[file.name] for file in files if file.meta.kind == "science"}
    return DetrendPlan(_with_references(list(planner.recipes.values())), uses, planner.notes() + _repeats(files))


def _repeats(files: Sequence[FrameFile]) -> tuple[str, ...]:
    """An archive may serve an exposure both raw and processed, and the copies share their noise."""
    names = defaultdict(list)
    for file in files:
        if file.meta.camera and file.meta.exposure and file.meta.kind == "science":
            names[file.meta.camera, file.meta.exposure, file.meta.chip].append(file.name)
    repeated = sorted(sorted(group) for group in names.values() if len(group) > 1)
    if not repeated:
        return ()
    return (
        f"Chips given more than once: {len(repeated)}, such as {' and '.join(repeated[0])}. "
        "Keep either the raw or the processed copy of each, or the errors will be too small.",
    )


def _as_raw(file: FrameFile, cameras: Sequence[Camera]) -> _Raw | None:
    meta, camera = file.meta, camera_named(file.meta.camera, cameras)
    if camera is None:
        return None
    cards, chip, mjd = ChipHeader(file.header), meta.chip or 0, meta.mjd or 0.0
    layout = find_layout(file, cards, camera)
    if layout.processed:
        return None
    twilight = purpose_of(cards, camera) == "twilight_flat"
    purpose: Purpose = ("twilight_flat" if twilight else "dome_flat") if meta.kind == "flat" else meta.kind
    era = sum(mjd >= mjd_of(each.date) and (each.chips is None or chip in each.chips) for each in camera.changes)
    sections = tuple(str(amplifier.data) for amplifier in layout.amplifiers)
    return _Raw(file, camera, purpose, (camera.name, chip, era, sections), chip, meta.band, mjd)


class _Planner:
    def __init__(self, raws: list[_Raw]) -> None:
        self.recipes: dict[str, Recipe] = {}
        self.uses: defaultdict[str, tuple[str, ...]] = defaultdict(tuple)
        self._chips: defaultdict[tuple[str, str], set[int]] = defaultdict(set)
        self._runs = {_supply(group[0]): _runs(group) for group in _grouped(raws, _supply)}

    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"{camera}, chip{'s' * (len(chips) > 1)} {', '.join(map(str, sorted(chips)))}: {text}."
            for (camera, text), chips in sorted(self._chips.items())
        )

    def note_gaps(self, science: list[_Raw]) -> None:
        for frames in _grouped(science, lambda raw: raw.camera.name):
            chips = {raw.chip for raw in frames}
            for exposure in _grouped(frames, lambda raw: raw.file.meta.exposure):
                if missing := chips - {raw.chip for raw in exposure}:
                    text = f"missing from exposure {exposure[0].file.meta.exposure}, whose other chips are used"
                    self._chips[frames[0].camera.name, text] |= missing

    def add_bias(self, raw: _Raw) -> None:
        if run := self._nearest(raw, [(raw.detector, "bias", "")]):
            self.uses[raw.file.name] = (self._recipe("bias", run),)
        elif raw.purpose == "science":
            self._note(raw, "no bias frames, so only the overscan is subtracted")

    def add_flats_and_fringes(self, frames: list[_Raw]) -> None:
        """For the science frames of one detector and band."""
        first = frames[0]
        supplies = [(first.detector, purpose, first.band) for purpose in ("dome_flat", "twilight_flat")]
        has_flats = any(supply in self._runs for supply in supplies)
        for pool in _pools(frames):
            if has_flats:
                for raw in pool:
                    self._add_lamp_flat(raw, self._nearest(raw, supplies))
            else:
                self._add_sky_flat(pool)
            if first.band not in first.camera.unfringed_bands:
                self._add_fringe(pool)

    def _add_lamp_flat(self, raw: _Raw, run: list[_Raw]) -> None:
        for flat in run:
            self.add_bias(flat)
        self.uses[raw.file.name] += (self._recipe("flat", run),)
        if _distance(raw, run) > FAR_DAYS:
            self._note(raw, f"in {raw.band}, flats of {_day(run[0].mjd)} serve frames more than {FAR_DAYS} days away")

    def _add_sky_flat(self, pool: list[_Raw]) -> None:
        band = pool[0].band
        if _pointings(pool) < MIN_EXPOSURES:
            cause = f"no flats in {band}, and fewer than {MIN_EXPOSURES} dithered pointings to make one from"
            self._note(pool[0], f"{cause}, so the frames are not flat-fielded. Add the run's flats to the folder")
            return
        self._use(pool, self._recipe("sky_flat", pool))
        self._note(pool[0], f"no flats in {band}, so one is made from the science frames")

    def _add_fringe(self, pool: list[_Raw]) -> None:
        if len(pool) < MIN_EXPOSURES:
            self._note(pool[0], f"fewer than {MIN_EXPOSURES} exposures in {pool[0].band}, so any fringes stay")
            return
        self._use(pool, self._recipe("fringe", pool))
        if _pointings(pool) < MIN_EXPOSURES:
            self._note(pool[0], f"the {pool[0].band} frames are hardly dithered, so fringes under sources are guessed")

    def _use(self, frames: list[_Raw], name: str) -> None:
        for raw in frames:
            self.uses[raw.file.name] += (name,)

    def _note(self, raw: _Raw, text: str) -> None:
        self._chips[raw.camera.name, text].add(raw.chip)

    def _nearest(self, raw: _Raw, supplies: Sequence[Hashable]) -> list[_Raw]:
        """The nearest run of calibration frames. Within the frame's own run, the earlier supply is preferred."""
        runs = [(rank, run) for rank, supply in enumerate(supplies) for run in self._runs.get(supply, [])]
        ranked = [((max(_distance(raw, run), RUN_GAP_DAYS), rank, _distance(raw, run)), run) for rank, run in runs]
        return min(ranked, key=lambda each: each[0])[1] if ranked else []

    def _recipe(self, kind: MasterKind, frames: list[_Raw]) -> str:
        first = frames[0]
        band = "" if kind == "bias" else first.band
        # The digest keeps apart what the readable part does not, such as the bands i and I.
        digest = hashlib.sha256(repr((_supply(first), first.mjd)).encode()).hexdigest()[:6]
        words = f"{first.camera.name} {kind} {band} {_day(first.mjd)} chip{first.chip:02d} {digest}"
        name = re.sub(r"\W+", "-", words, flags=re.ASCII)
        if name not in self.recipes:
            longest = sorted(frames, key=lambda raw: -(raw.file.meta.exptime_s or 0))[:MAX_INPUTS]
            inputs = tuple(raw.file for raw in longest)
            self.recipes[name] = Recipe(name, kind, inputs, {file.name: self.uses[file.name] for file in inputs})
        return name


def _supply(raw: _Raw) -> Hashable:
    return raw.detector, raw.purpose, "" if raw.purpose == "bias" else raw.band


def _grouped(raws: Iterable[_Raw], key: Callable[[_Raw], Hashable]) -> list[list[_Raw]]:
    groups = defaultdict(list)
    for raw in raws:
        groups[key(raw)].append(raw)
    return list(groups.values())


def _runs(frames: list[_Raw]) -> list[list[_Raw]]:
    """Cut frames, given in order of time, into observing runs."""
    runs = [[frames[0]]]
    for raw in frames[1:]:
        if raw.mjd - runs[-1][-1].mjd > RUN_GAP_DAYS or raw.mjd - runs[-1][0].mjd > RUN_LENGTH_DAYS:
            runs.append([])
        runs[-1].append(raw)
    return runs


def _pools(frames: list[_Raw]) -> list[list[_Raw]]:
    """Join runs, earliest first, until each pool is large enough. A later night changes only the last pool."""
    pools: list[list[_Raw]] = [[]]
    for run in _runs(frames):
        if len(pools[-1]) >= POOLED_EXPOSURES:
            pools.append([])
        pools[-1] += run
    if len(pools) > 1 and len(pools[-1]) < POOLED_EXPOSURES:
        pools[-2:] = [pools[-2] + pools[-1]]
    return pools


def _distance(raw: _Raw, run: list[_Raw]) -> float:
    return max(run[0].mjd - raw.mjd, raw.mjd - run[-1].mjd, 0.0)


def _day(mjd: float) -> date:
    return date(2000, 1, 1) + timedelta(days=int(mjd) - mjd_of(date(2000, 1, 1)))


def _pointings(frames: list[_Raw]) -> int:
    """The number of distinct pointings, counted only as far as it matters."""
    distinct: list[np.ndarray] = []
    for raw in frames:
        if raw.file.meta.wcs and len(distinct) < MIN_EXPOSURES:
            ra, dec = np.radians(parse_wcs(raw.file.meta.wcs).wcs.crval)
            direction = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
            if all(np.linalg.norm(direction - other) > np.radians(DITHER_ARCSEC / 3600) for other in distinct):
                distinct.append(direction)
    return len(distinct)


def _with_references(recipes: list[Recipe]) -> tuple[Recipe, ...]:
    """Tie each flat to the lowest chip's flat of the same exposures, and put the recipes in the order of work."""
    stage = {"bias": 0, "flat": 1, "sky_flat": 1, "fringe": 2}
    ordered = sorted(recipes, key=lambda recipe: (stage[recipe.kind], recipe.inputs[0].meta.chip, recipe.name))
    leaders: dict[Hashable, str] = {}
    result = []
    for recipe in ordered:
        reference = None
        if recipe.kind in ("flat", "sky_flat"):
            exposures = [(file.meta.camera, file.meta.exposure) for file in recipe.inputs if file.meta.exposure]
            reference = next((leaders[each] for each in exposures if each in leaders), None)
            for each in exposures:
                leaders.setdefault(each, recipe.name)
        result.append(Recipe(recipe.name, recipe.kind, recipe.inputs, recipe.uses, reference))
    return tuple(result)
