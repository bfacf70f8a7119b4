"""All that registration knows of a run's frames, by their names."""

from collections.abc import Iterable, Sequence

import numpy as np

from nn2.model.frame import FrameSummary
from nn2.register.sphere import header_maps
from nn2.register.stars import exposure_of, stars_of

USEFUL_ERROR_PX = 0.1
"""A source that is located better than this adds little more to a frame's merit."""


class Observations:
    """The frames' sources, and what their headers claim.

    Attributes
    ----------
    frames : dict of FrameSummary
        Best first: by how well their sources can be located, which rewards both depth and seeing.
    stars : dict of Stars
        In each frame's own pixels.
    headers : dict of SkyMap
        For the frames that have a WCS.
    """

    def __init__(self, frames: Sequence[FrameSummary]) -> None:
        self.stars = {frame.name: stars_of(frame) for frame in frames}
        merit = {name: np.sum(1 / (own.variance + USEFUL_ERROR_PX**2)) for name, own in self.stars.items()}
        best_first = sorted(frames, key=lambda frame: (-merit[frame.name], frame.name))
        self.frames = {frame.name: frame for frame in best_first}
        self.headers = header_maps(best_first)
        self._ranks = {name: rank for rank, name in enumerate(self.frames)}
        self._chips: dict[str, list[str]] = {}
        for name in self.frames:
            self._chips.setdefault(self.exposure(name), []).append(name)

    def best_first(self, names: Iterable[str]) -> list[str]:
        return sorted(names, key=self._ranks.__getitem__)

    def exposure(self, name: str) -> str:
        """A key that the frame shares with the other chips of its exposure."""
        return exposure_of(self.frames[name]) if name in self.headers else name

    def chips(self, name: str) -> list[str]:
        """The frames of this one's exposure, itself among them."""
        return self._chips[self.exposure(name)]

    def by_exposure(self, names: Iterable[str]) -> list[list[str]]:
        exposures: dict[str, list[str]] = {}
        for name in names:
            exposures.setdefault(self.exposure(name), []).append(name)
        return list(exposures.values())

    def has_mosaic(self, names: Iterable[str]) -> bool:
        """Whether one of these frames has another chip beside it."""
        return any(len(self.chips(name)) > 1 for name in names)
