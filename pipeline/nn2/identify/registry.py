"""All of a run folder that cannot be made again from its frames: ids, marks, and the positions that were asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.identify.frames import KnownFrame
from nn2.identify.numbers import Identity, carry_numbers
from nn2.identify.requests import Request, carry_requests
from nn2.model.grid import Grid
from nn2.register.carry import FramesOnGrid
from nn2.register.coordinates import to_pixels
from nn2.register.placement import Placement


@dataclass(frozen=True)
class Registry:
    """It holds the grids that its pixel positions count on, so it needs no product to follow them to new ones."""

    identities: tuple[Identity, ...] = ()
    frames: tuple[KnownFrame, ...] = ()
    grids: tuple[FramesOnGrid, ...] = ()
    """Those of the fields, and then earlier ones that identities still lie on. A frame's name is its index."""
    as_given: tuple[Request, ...] = ()
    """The positions of the run's settings."""
    of_run: tuple[Request, ...] = ()
    """The same, for the present grids."""
    added: tuple[Request, ...] = ()
    """Those of `nn2 measure`, which later runs keep."""

    @property
    def batch(self) -> int:
        """The latest batch of frames."""
        return max((frame.batch for frame in self.frames), default=0)

    def with_added(self, requests: Sequence[Request]) -> "Registry":
        return replace(self, added=tuple(dict.fromkeys((*self.added, *requests))))


def by_frame_index(grid: Grid, placements: Mapping[str, Placement], indices: Mapping[str, int]) -> FramesOnGrid:
    """A grid, which must have its key, as `Registry.grids` holds it. ``indices`` are of the frames' names."""
    reference = grid.reference and str(indices.get(grid.reference, f"the lost reference of {grid.key}"))
    placed = {str(indices[name]): Placement(each.mapping) for name, each in placements.items() if name in indices}
    return FramesOnGrid(replace(grid, reference=reference), placed)


def on_new_grids(registry: Registry, now: Sequence[FramesOnGrid]) -> Registry:
    """Follow the pixel positions to the grids of today's fields, if theirs is gone or its WCS has changed."""
    requests = (*registry.of_run, *registry.added)
    ra, dec = np.reshape([(each.first, each.second) for each in requests if each.on_sky], (-1, 2)).T
    moved: dict[int, Identity] = {}
    for old in registry.grids:
        on_sky = np.column_stack(to_pixels(old.grid, ra, dec))
        moved |= carry_numbers(registry.identities, old, now, on_sky[np.isfinite(on_sky).all(axis=1)])
    identities = tuple(moved.get(n, identity) for n, identity in enumerate(registry.identities))
    left_behind = {identity.grid for identity in identities} - {each.grid.key for each in now}
    grids = (*now, *(old for old in registry.grids if old.grid.key in left_behind))
    carried = replace(registry, identities=identities, grids=grids)
    if not registry.grids or registry.grids[0].grid.key == now[0].grid.key:
        return carried
    of_run, added = (tuple(carry_requests(each, registry.grids[0], now)) for each in (registry.of_run, registry.added))
    return replace(carried, of_run=of_run, added=added)
