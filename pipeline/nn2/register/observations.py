"""All that registration knows of a run's frames, by their names. Sources and WCS are read only when they are needed."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace

import numpy as np

from nn2.model.frame import FrameSummary, Sources
from nn2.model.grid import Box
from nn2.register.sphere import SkyMap, sky_map
from nn2.register.stars import Stars, exposure_of, stars_of

USEFUL_ERROR_PX = 0.1
"""A source that is located better than this adds little more to a frame's merit."""
_NO_SOURCES = Sources(*np.zeros((len(fields(Sources)), 0)))


def merit_of(frame: FrameSummary) -> float:
    """How well its sources can be located, which rewards both depth and seeing. Zero if it has none."""
    return float(np.sum(1 / (stars_of(frame).variance + USEFUL_ERROR_PX**2)))


def without_sources(frame: FrameSummary) -> FrameSummary:
    return replace(frame, sources=_NO_SOURCES)


class HeaderMaps(Mapping[str, SkyMap]):
    """What the headers claim, for the frames that have a WCS."""

    def __init__(self, frames: Mapping[str, FrameSummary], parsed: dict[str, SkyMap | None]) -> None:
        self._frames = frames
        self.parsed = parsed

    def __getitem__(self, name: str) -> SkyMap:
        if name not in self.parsed:
            frame = self._frames[name]
            height, width = frame.shape
            self.parsed[name] = sky_map(frame.meta.wcs, Box(0, 0, width, height)) if frame.meta.wcs else None
        if (sky := self.parsed[name]) is None:
            raise KeyError(name)
        return sky

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._frames if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Observations:
    """The frames' sources, and what their headers claim.

    Parameters
    ----------
    frames
        Their sources are not used.
    merits
        The `merit_of` each.
    load
        Gives a frame with its sources.
    parsed
        The headers' maps, as far as they are known already.

    Attributes
    ----------
    frames : dict of FrameSummary
        Without sources, the best first.
    headers : HeaderMaps
    """

    def __init__(
        self,
        frames: Iterable[FrameSummary],
        merits: Mapping[str, float],
        load: Callable[[str], FrameSummary],
        parsed: Mapping[str, SkyMap | None] | None = None,
    ) -> None:
        best_first = sorted(frames, key=lambda frame: (-merits[frame.name], frame.name))
        self.frames = {frame.name: frame for frame in best_first}
        self.headers = HeaderMaps(self.frames, dict(parsed or {}))
        self._merits, self._load = merits, load
        self._ranks = {name: rank for rank, name in enumerate(self.frames)}
        self._of_exposure: dict[str, list[str]] = {}
        for frame in best_first:
            self._of_exposure.setdefault(exposure_of(frame), []).append(frame.name)
        self._loaded: dict[str, FrameSummary] = {}
        self._stars: dict[str, Stars] = {}

    @staticmethod
    def of(frames: Sequence[FrameSummary]) -> "Observations":
        """Of frames that are at hand with their sources."""
        by_name = {frame.name: frame for frame in frames}
        merits = {frame.name: merit_of(frame) for frame in frames}
        return Observations(map(without_sources, frames), merits, by_name.__getitem__)

    def with_sources(self, name: str) -> FrameSummary:
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def stars(self, name: str) -> Stars:
        """In the frame's own pixels."""
        if name not in self._stars:
            self._stars[name] = stars_of(self.with_sources(name))
        return self._stars[name]

    def has_stars(self, name: str) -> bool:
        return self._merits[name] > 0

    def forget_sources(self) -> None:
        """Let go of those that were loaded, before turning to other sky."""
        self._loaded.clear()
        self._stars.clear()

    def best_first(self, names: Iterable[str]) -> list[str]:
        return sorted(names, key=self._ranks.__getitem__)

    def exposure(self, name: str) -> str:
        """A key that the frame shares with the other chips of its exposure."""
        exposure = exposure_of(self.frames[name])
        return exposure if exposure != name and name in self.headers else name

    def chips(self, name: str) -> list[str]:
        """The frames of this one's exposure, itself among them."""
        exposure = self.exposure(name)
        return [name] if exposure == name else [chip for chip in self._of_exposure[exposure] if chip in self.headers]

    def by_exposure(self, names: Iterable[str]) -> list[list[str]]:
        exposures: dict[str, list[str]] = {}
        for name in names:
            exposures.setdefault(self.exposure(name), []).append(name)
        return list(exposures.values())

    def has_mosaic(self, names: Iterable[str]) -> bool:
        """Whether one of these frames has another chip beside it."""
        return any(len(self.chips(name)) > 1 for name in names)
