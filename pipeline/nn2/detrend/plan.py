"""Decide which masters to build and which frames take them, for one chip of one camera at a time."""

import hashlib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from nn2.detrend.cameras import Camera, camera_named, mjd_of
from nn2.detrend.dithers import MIN_POINTINGS, is_dithered
from nn2.detrend.matching import FrameSet, calibration_sets, continues_run, detector_of, distance, objection
from nn2.detrend.recipes import DetrendPlan, MasterKind, Recipe
from nn2.detrend.setup import Setup, read_setup
from nn2.read.headers.wcs import parse_wcs
from nn2.read.inputs import FrameFile

FAR_DAYS = 45
"""Beyond the neighbouring run, the user is told how old a flat is."""
MAX_INPUTS = 40
"""More frames would lower a master's noise by nothing that matters."""
POOLED_EXPOSURES = 8
"""Runs are pooled until they have this many science exposures to make a master from."""
SEARCHED_EXPOSURES = 16
"""A search for fringes that may not be there takes at most so many frames, spread over the pool."""
DITHER_ARCSEC = 4.0
"""Pointings closer than this keep a star on the same pixels."""


def plan_detrending(files: Sequence[FrameFile], cameras: Sequence[Camera]) -> DetrendPlan:
    """Plan the masters that the science frames among recognised `files` need, and no others."""
    frames = [read_setup(file, camera_named(file.meta.camera, cameras)) for file in files]
    frames.sort(key=lambda frame: (frame.mjd, frame.file.name))
    chips = [_ChipPlan(each) for each in _grouped(frames, lambda frame: (frame.file.meta.camera, frame.file.meta.chip))]
    recipes = _with_references([recipe for chip in chips for recipe in chip.recipes.values()])
    uses = {frame.file.name: tuple(chip.masters[frame.file.name].values()) for chip in chips for frame in chip.science}
    notes = _sentences([*(note for chip in chips for note in chip.notes), *_missing_chips(frames)])
    unused = {name: reason for chip in chips for name, reason in chip.unused().items()}
    return DetrendPlan(recipes, uses, (*notes, *_repeats(frames)), unused)


class _ChipPlan:
    """The masters of one chip. Each is planned when a frame first needs it."""

    def __init__(self, frames: list[Setup]) -> None:
        self.science = [frame for frame in frames if frame.kind == "science"]
        self.recipes: dict[str, Recipe] = {}
        self.masters: dict[str, dict[MasterKind, str]] = defaultdict(dict)  # by the name of the frame
        self.notes: list[tuple[Setup, str]] = []
        self._frames = frames
        self._sets = calibration_sets(frames)
        self._bands = {frame.band for frame in self.science}
        for frame in self.science:
            self._match(frame, ("bias", "dark", "flat", "fringe"))
            self._note_what_is_missing(frame)
        unflattened = [frame for frame in self.science if "flat" not in frame.done]
        for alike in _grouped(unflattened, lambda frame: (detector_of(frame), frame.band)):
            for pool in _pools(alike):
                self._add_sky_flat(pool)
                self._add_fringe(pool)

    def unused(self) -> dict[str, str]:
        """For the name of each calibration frame that no master takes, the reason."""
        reasons = {frame.file.name: "it calibrates nothing" for frame in self._frames if frame.kind == "focus"}
        for each in self._sets:
            reasons |= dict.fromkeys((frame.file.name for frame in each.frames), self._why_unused(each))
        used = {file.name for recipe in self.recipes.values() for file in recipe.inputs}
        return {name: reason for name, reason in reasons.items() if name not in used}

    def _why_unused(self, calibration: FrameSet) -> str:
        if _name(calibration) in self.recipes:
            return "there are enough others"
        objections = Counter(objection(calibration, frame, self._bands) for frame in self.science)
        if None in objections:
            return f"another {calibration.kind} is a ready-made master, or nearer in exposure, temperature or time"
        return str(objections.most_common(1)[0][0]) if objections else "no science frame has its camera and chip"

    def _match(self, frame: Setup, kinds: Sequence[MasterKind]) -> None:
        for kind in kinds:
            fitting = [each for each in self._sets if each.kind == kind and not objection(each, frame, self._bands)]
            if not fitting:
                continue
            best = min(fitting, key=lambda each: distance(each, frame))
            self._use(best, [frame])
            if kind == "flat" and frame.camera and best.days_from(frame) > FAR_DAYS:
                flats = f"flats of {_day(best.frames[0].mjd)}"
                self.notes.append((frame, f"in {frame.band}, {flats} serve frames more than {FAR_DAYS} days away"))

    def _note_what_is_missing(self, frame: Setup) -> None:
        kinds = self.masters[frame.file.name].keys()
        if frame.is_surely_raw and not kinds & {"bias", "dark"}:
            self.notes.append((frame, "no bias frames, so only the overscan is subtracted"))
        if not frame.is_surely_raw and kinds and "flat" not in kinds:
            self.notes.append((frame, f"no flat fits the frames of band {frame.band}, so they are not flat-fielded"))

    def _add_sky_flat(self, pool: list[Setup]) -> None:
        """Only frames that are surely raw can be known to need one."""
        pool = [frame for frame in pool if frame.is_surely_raw and "flat" not in self.masters[frame.file.name]]
        if not pool:
            return
        if _is_dithered(pool):
            self._use(FrameSet("sky_flat", pool), pool)
            outcome = "so one is made from the science frames"
        else:
            outcome = f"and fewer than {MIN_POINTINGS} dithered pointings to make one from, so the frames are not "
            outcome += "flat-fielded. Add the run's flats to the folder"
        self.notes.append((pool[0], f"no flats in {pool[0].band}, {outcome}"))

    def _add_fringe(self, pool: list[Setup]) -> None:
        """A described camera is expected to have fringes. Any other is searched for them, once it has had a flat."""
        first, is_expected = pool[0], pool[0].is_surely_raw
        pool = [frame for frame in pool if "fringe" not in self.masters[frame.file.name]]
        pool = [frame for frame in pool if is_expected or "flat" in self.masters[frame.file.name]]
        if not pool or not first.may_have_fringes:
            return
        if len(pool) >= MIN_POINTINGS:
            step = 1 if is_expected else math.ceil(len(pool) / SEARCHED_EXPOSURES)
            self._use(FrameSet("fringe", pool[::step]), pool)
        if is_expected and len(pool) < MIN_POINTINGS:
            self.notes.append((first, f"fewer than {MIN_POINTINGS} exposures in {first.band}, so any fringes stay"))
        elif is_expected and not _is_dithered(pool):
            note = f"the {first.band} frames are hardly dithered, so fringes under sources are guessed"
            self.notes.append((first, note))

    def _use(self, inputs: FrameSet, frames: list[Setup]) -> None:
        """Give frames the master of a set."""
        name = _name(inputs)
        if name not in self.recipes:
            longest = sorted(inputs.frames, key=lambda frame: -(frame.file.meta.exptime_s or 0))[:MAX_INPUTS]
            if inputs.kind == "flat":
                for flat in longest:
                    self._match(flat, ("bias", "dark"))
            uses = {frame.file.name: tuple(self.masters[frame.file.name].values()) for frame in longest}
            self.recipes[name] = Recipe(name, inputs.kind, tuple(frame.file for frame in longest), uses)
        for frame in frames:
            self.masters[frame.file.name][inputs.kind] = name


def _name(inputs: FrameSet) -> str:
    first = inputs.frames[0]
    meta = first.file.meta
    detail = {"bias": "", "dark": f"{meta.exptime_s or 0:g}s"}.get(inputs.kind, meta.band)
    day = _day(first.mjd) if first.camera and first.mjd else ""
    chip = "" if meta.chip is None else f"chip{meta.chip:02d}"
    # The digest keeps apart what the readable part does not, such as the bands i and I.
    digest = hashlib.sha256(first.file.name.encode(errors="replace")).hexdigest()[:6]
    words = f"{meta.camera or ''} {inputs.kind} {detail} {day} {chip} {digest}"
    return re.sub(r"\W+", "-", words.strip(), flags=re.ASCII)


def _day(mjd: float) -> date:
    return date(2000, 1, 1) + timedelta(days=int(mjd) - mjd_of(date(2000, 1, 1)))


def _grouped(frames: Iterable[Setup], key: Callable[[Setup], Hashable]) -> list[list[Setup]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())


def _pools(frames: list[Setup]) -> list[list[Setup]]:
    """Join runs, earliest first, until each pool is large enough. A later night changes only the last pool."""
    pools: list[list[Setup]] = [[]]
    run: list[Setup] = []
    for frame in frames:
        if run and not continues_run(run, frame):
            run = []
            if len(pools[-1]) >= POOLED_EXPOSURES:
                pools.append([])
        run.append(frame)
        pools[-1].append(frame)
    if len(pools) > 1 and len(pools[-1]) < POOLED_EXPOSURES:
        pools[-2:] = [pools[-2] + pools[-1]]
    return pools


def _is_dithered(frames: list[Setup]) -> bool:
    places = (np.radians(parse_wcs(frame.file.meta.wcs).wcs.crval) for frame in frames if frame.file.meta.wcs)
    directions = (np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]) for ra, dec in places)
    return is_dithered(directions, np.radians(DITHER_ARCSEC / 3600))


def _with_references(recipes: list[Recipe]) -> tuple[Recipe, ...]:
    """Put the recipes in the order of work, and tie a described camera's flats to the lowest chip's."""
    stage = {"bias": 0, "dark": 0, "flat": 1, "sky_flat": 1, "fringe": 2}
    ordered = sorted(recipes, key=lambda recipe: (stage[recipe.kind], recipe.inputs[0].meta.chip or 0, recipe.name))
    leaders: dict[Hashable, str] = {}
    tied = []
    for recipe in ordered:
        flats = [file.meta for file in recipe.inputs if recipe.kind in ("flat", "sky_flat")]
        exposures = [(meta.camera, meta.exposure) for meta in flats if meta.camera and meta.exposure]
        tied.append(replace(recipe, reference=next((leaders[each] for each in exposures if each in leaders), None)))
        for each in exposures:
            leaders.setdefault(each, recipe.name)
    return tuple(tied)


def _missing_chips(frames: list[Setup]) -> Iterator[tuple[Setup, str]]:
    raw = [frame for frame in frames if frame.kind == "science" and frame.is_surely_raw]
    for of_camera in _grouped(raw, lambda frame: frame.file.meta.camera):
        examples = {frame.file.meta.chip: frame for frame in of_camera}
        for exposure in _grouped(of_camera, lambda frame: frame.file.meta.exposure):
            for chip in examples.keys() - {frame.file.meta.chip for frame in exposure}:
                yield (
                    examples[chip],
                    f"missing from exposure {exposure[0].file.meta.exposure}, whose other chips are used",
                )


def _sentences(notes: list[tuple[Setup, str]]) -> Iterator[str]:
    """Each note once, with the camera and chips of the frames that have it."""
    chips: dict[tuple[str, str], set[int]] = defaultdict(set)
    for frame, text in notes:
        chips[frame.file.meta.camera or "", text].add(frame.file.meta.chip or 0)
    for (camera, text), numbers in sorted(chips.items()):
        listed = f"chip{'s' * (len(numbers) > 1)} {', '.join(map(str, sorted(numbers)))}"
        yield f"{camera}, {listed}: {text}." if camera else f"{text[0].upper()}{text[1:]}."


def _repeats(frames: list[Setup]) -> Iterator[str]:
    """An archive may serve an exposure both raw and processed, and the copies share their noise."""
    science = [frame for frame in frames if frame.camera and frame.file.meta.exposure and frame.kind == "science"]
    copies = _grouped(science, lambda frame: (frame.file.meta.camera, frame.file.meta.exposure, frame.file.meta.chip))
    repeated = sorted(sorted(frame.file.name for frame in group) for group in copies if len(group) > 1)
    if repeated:
        yield (
            f"Chips given more than once: {len(repeated)}, such as {' and '.join(repeated[0])}. "
            "Keep either the raw or the processed copy of each, or the errors will be too small."
        )
