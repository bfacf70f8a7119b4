"""What a master frame is made from, and what it holds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from nn2.detrend.geometry import ChipGeometry
from nn2.read.inputs import FrameFile

MasterKind = Literal["bias", "dark", "flat", "sky_flat", "fringe"]


@dataclass(frozen=True)
class Recipe:
    """One master of one chip. The same files give the same recipe, in whatever order they were found."""

    name: str
    """Unique in a plan, and safe in a file name."""
    kind: MasterKind
    inputs: tuple[FrameFile, ...]
    uses: dict[str, tuple[str, ...]]
    """For the name of each input, the masters that are applied to it first."""
    reference: str | None = None
    """The flat of the chip whose scale this flat shares."""

    @property
    def needs(self) -> tuple[str, ...]:
        """Names of the masters that must be built first."""
        names = {name for each in self.uses.values() for name in each}
        return tuple(sorted(names | {self.reference} if self.reference else names))


@dataclass(frozen=True)
class DetrendPlan:
    recipes: tuple[Recipe, ...]
    """Each comes after those that it needs."""
    uses: dict[str, tuple[str, ...]]
    """For the name of each science frame, the masters that `nn2.detrend.apply.detrend` is to be given."""
    notes: tuple[str, ...]
    """What is missing, and what was done about it."""
    unused: dict[str, str] = field(default_factory=dict)
    """For the name of each calibration frame that no master takes, the reason."""

    def rounds(self) -> list[list[Recipe]]:
        """The recipes in groups, each of which needs only masters of earlier groups."""
        depths: dict[str, int] = {}
        for recipe in self.recipes:
            depths[recipe.name] = 1 + max((depths[name] for name in recipe.needs), default=0)
        return [[each for each in self.recipes if depths[each.name] == n] for n in sorted(set(depths.values()))]


@dataclass(frozen=True)
class PixelSums:
    """The fine structure of a night-sky flat, as sums from which a frame's own share can be taken out again."""

    weighted: np.ndarray
    weight: np.ndarray
    prior_weight: float
    """One over the variance of the true response; it keeps a flat of few frames from adding noise."""
    members: tuple[str, ...]
    fringed: bool


@dataclass(frozen=True)
class Master:
    """A bias or a dark, a flat near 1, or a binned fringe pattern."""

    name: str
    kind: MasterKind
    pixels: np.ndarray | None
    """None if the inputs were unusable, or showed no fringes."""
    mask: np.ndarray | None = None
    levels: dict[str, float] = field(default_factory=dict)
    """Of a flat: for each exposure, the electrons that a pixel of response 1 received."""
    sums: PixelSums | None = None
    notes: tuple[str, ...] = ()
    """What went wrong or was left out, in words for the user."""
    facts: dict[str, float] = field(default_factory=dict)
    """The exposure, temperature and so on of the inputs."""

    def placed(self, plane: np.ndarray | None, layout: ChipGeometry, fill: float) -> np.ndarray:
        """The master's pixels or mask on those of a frame, where only one of the two may have been trimmed."""
        assert plane is not None
        if plane.shape == layout.shape:
            return plane
        if plane.shape == layout.trimmed_shape:
            (x0, y0), (height, width) = layout.origin, plane.shape
            padded = np.full(layout.shape, fill, plane.dtype)
            padded[y0 : y0 + height, x0 : x0 + width] = plane
            return padded
        x0, y0 = int(self.facts["x0"]), int(self.facts["y0"])
        return plane[y0 : y0 + layout.shape[0], x0 : x0 + layout.shape[1]]


def select(masters: Mapping[str, Master], names: Iterable[str]) -> dict[str, Master]:
    """Those of the named masters that exist."""
    return {name: masters[name] for name in names if name in masters}
