"""The result of registration. It is also what the next run starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from nn2.model.grid import Box, Grid
from nn2.model.pointing import is_one_pointing
from nn2.register.observations import Observations
from nn2.register.placement import Placement, extent_of
from nn2.register.sphere import SkyMap
from nn2.register.tiles import Tiling

_GONE = "a frame that is gone"


@dataclass(frozen=True)
class Registration:
    """The frames of one field on one grid."""

    grid: Grid
    placements: dict[str, Placement]
    asked_reference: str | None = None
    """The frame that the user chose, if it is of this field."""
    number: int = 0
    """From 1. It stays the field's own, and is part of its patches' names."""
    sky: SkyMap | None = None
    """The grid's WCS as a polynomial."""
    is_plane: bool = False
    """The grid is a tangent plane, so that ``sky`` holds however far the field grows."""
    on_catalog: bool = False
    """``sky`` agrees with the catalogue, and not only with the headers."""
    catalog: str = ""
    """The checksum of the catalogue that its WCS was made with."""
    tiling: Tiling | None = None

    @property
    def extent(self) -> Box:
        return extent_of(self.placements.values())

    def renamed(self, names: Mapping[str, str]) -> "Registration":
        """With only the frames that ``names`` lists, under the names that it gives them."""
        placements = {names[name]: placement for name, placement in self.placements.items() if name in names}
        reference = self.grid.reference and names.get(self.grid.reference, _GONE)
        asked = names.get(self.asked_reference or "")
        return replace(self, grid=replace(self.grid, reference=reference), placements=placements, asked_reference=asked)

    def exposures(self, seen: Observations) -> list[list[Placement]]:
        return [[self.placements[name] for name in chips] for chips in seen.by_exposure(self.placements)]

    def is_one_pointing(self, seen: Observations) -> bool:
        return is_one_pointing([extent_of(chips) for chips in self.exposures(seen)])


@dataclass(frozen=True)
class Registrations:
    """All frames of a run, sorted into fields."""

    fields: tuple[Registration, ...] = ()
    """By their numbers."""
    refused: dict[str, str] = field(default_factory=dict)
    """The cause, for each frame that found no place."""
