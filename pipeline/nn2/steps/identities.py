"""The stored ids of the sources."""

from collections.abc import Sequence

import numpy as np

from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.identify.numbers import Identities, carry_numbers, number_sources
from nn2.model.grid import Grid
from nn2.model.reduction import Reduction, Source
from nn2.register.carry import FramesOnGrid

_IDENTITIES = "identities"


def grid_key(grid: Grid) -> str:
    """Tells one set of pixel coordinates from another. Grids of formats 1 to 3 have no key of their own."""
    return grid.key or make_key(grid.reference or grid.wcs)


def identify(sources: Sequence[Source], reduction: Reduction, store: Store) -> list[Source]:
    """The sources with their ids, which are kept for the next run."""
    grid_keys = [grid_key(field.grid) for field in reduction.fields]
    numbered, known = number_sources(sources, _load(store), reduction, grid_keys)
    _save(known, store)
    return numbered


def carry_identities(store: Store, old: FramesOnGrid, now: Sequence[FramesOnGrid], on_sky: np.ndarray) -> None:
    """Apply `carry_numbers` to the stored ids."""
    _save(carry_numbers(_load(store), old, now, on_sky), store)


def _load(store: Store) -> Identities:
    return Identities() if store.key_of(_IDENTITIES) is None else store.load(_IDENTITIES, Identities)


def _save(known: Identities, store: Store) -> None:
    if not store.has(_IDENTITIES, key := make_key(known)):
        store.save(_IDENTITIES, key, known)
