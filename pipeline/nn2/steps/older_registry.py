"""The ids and positions of formats 1 to 4, which kept them among the products."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table

from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.identify.frames import KnownFrame
from nn2.identify.numbers import Identity
from nn2.identify.registry import Registry, by_frame_index
from nn2.identify.requests import Request
from nn2.model.grid import Grid
from nn2.model.reduction import REDUCTION, Reduction
from nn2.output.ecsv import read_table
from nn2.steps.inheritance import load_inheritance

log = logging.getLogger(__name__)

_IDENTITIES, _OF_RUN, _ADDED = "identities", "positions/run", "positions/added"
_SOME_EARLIER_BATCH = 0


@dataclass(frozen=True)
class Identities:
    ids: np.ndarray
    positions: np.ndarray
    kinds: tuple[str, ...]
    """The key of its grid, and "forced" or "found"."""


@dataclass(frozen=True)
class _Requests:
    requests: tuple[Request, ...]


def grid_key(grid: Grid) -> str:
    """Tells one set of pixel coordinates from another. Grids of formats 1 to 3 have no key of their own."""
    return grid.key or make_key(grid.reference or grid.wcs)


def read_older_registry(store: Store) -> Registry | None:
    """None if the folder has no results."""
    if not (store.root / "candidates.ecsv").exists() and store.key_of(_IDENTITIES) is None:
        return None
    reduction = Reduction((), ()) if store.key_of(REDUCTION) is None else store.load(REDUCTION, Reduction)
    registrations = load_inheritance(store).places.survey.fields
    placements = {grid_key(each.grid): each.placements for each in registrations}
    grids = [each.grid for each in reduction.fields] or [each.grid for each in registrations]
    grids = [replace(grid, key=grid_key(grid)) for grid in grids]
    frames = _frames(reduction, [name for each in registrations for name in each.placements])
    indices = {frame.name: index for index, frame in enumerate(frames)}
    return Registry(
        identities=_identities(store, grids),
        frames=frames,
        grids=tuple(by_frame_index(grid, placements.get(grid.key, {}), indices) for grid in grids),
        as_given=_requests(store, _OF_RUN),
        of_run=_requests(store, _OF_RUN),
        added=_requests(store, _ADDED),
    )


def discard_older_registry(store: Store) -> None:
    for name in (_IDENTITIES, _OF_RUN, _ADDED):
        if store.path(name).exists():
            store.discard(name)


def _frames(reduction: Reduction, placed: Sequence[str]) -> tuple[KnownFrame, ...]:
    frames = {name: KnownFrame(name, "", None, batch=1) for name in placed}
    subtracted = reduction.epoch_numbers()
    for record in (record for field in reduction.fields for record in field.inputs):
        is_used = record.epoch in subtracted
        frames[record.name] = KnownFrame(record.name, record.path, record.mjd, batch=int(is_used), is_used=is_used)
    return tuple(frames.values())


def _requests(store: Store, name: str) -> tuple[Request, ...]:
    return () if store.key_of(name) is None else store.load(name, _Requests).requests


def _identities(store: Store, grids: Sequence[Grid]) -> tuple[Identity, ...]:
    if store.key_of(_IDENTITIES) is None:
        return _from_table(read_table(store.root, "candidates"), grids)
    stored = store.load(_IDENTITIES, Identities)
    return tuple(
        Identity(kind.split()[0], x, y, kind.endswith("forced"), id, found_in=_SOME_EARLIER_BATCH)
        for id, (x, y), kind in zip(stored.ids.tolist(), stored.positions.tolist(), stored.kinds, strict=True)
    )


def _from_table(candidates: Table, grids: Sequence[Grid]) -> tuple[Identity, ...]:
    """For a folder whose product is lost. With no grid either, the ids are at least not given to other sources."""
    if len(candidates) and not grids:
        log.warning("The products that hold the ids of this folder's candidates are lost, so these get new ids.")
    keys = {number: grid.key for number, grid in enumerate(grids, 1)}
    identities = []
    for row in candidates:
        is_fixed = bool(row["forced"] and not row.get("target", False))
        place = keys.get(int(row.get("field", 1)), ""), float(row["x"]), float(row["y"])
        identities.append(Identity(*place, is_fixed, int(row["id"]), found_in=_SOME_EARLIER_BATCH))
    return tuple(identities)
