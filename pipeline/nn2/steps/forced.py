"""The positions that the user asks for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nn2.config import Config
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.errors import UsageError
from nn2.model.field import Field
from nn2.model.grid import Grid
from nn2.model.reduction import Source
from nn2.read.tables.positions import parse_target, read_positions
from nn2.register.coordinates import to_pixels, to_sky
from nn2.steps.identities import grid_key
from nn2.wording import list_names

log = logging.getLogger(__name__)

OF_RUN, ADDED = "positions/run", "positions/added"
"""Names in the store of the last run's requests, and of those from `nn2 measure`, which later runs keep."""


@dataclass(frozen=True)
class Request:
    """(RA, Dec) in degrees, or (x, y) on the grid."""

    first: float
    second: float
    on_sky: bool
    name: str = ""
    target: bool = False

    def __str__(self) -> str:
        return f"{self.name} ({self.first:.9g}, {self.second:.9g})".strip()


@dataclass(frozen=True)
class _Requests:
    requests: tuple[Request, ...]


def requests_of(config: Config) -> list[Request]:
    """The targets of the settings, and then their fixed positions."""
    requests = _targets_of(config)
    requests += [Request(*at, True) for at in config.at] + [Request(*at, False) for at in config.at_pixel]
    if config.positions is not None:
        table = read_positions(config.positions)
        rows = table.sky if table.sky is not None else table.pixel
        assert rows is not None
        for (first, second), name in zip(rows.tolist(), table.names, strict=True):
            requests.append(Request(first, second, table.sky is not None, name))
    return requests


def all_targets(config: Config, store: Store, fields: Sequence[Field]) -> list[Source]:
    """Those of the settings and those from `nn2 measure`. None of them may fix a kernel or a flux scale."""
    if all(field.grid.wcs is None for field in fields):
        return []
    added = [request for request in stored_requests(store, ADDED) if request.target]
    return locate(_targets_of(config) + added, fields, quiet=True)


def _targets_of(config: Config) -> list[Request]:
    return [Request(ra, dec, True, name, target=True) for name, ra, dec in map(parse_target, config.target)]


def stored_requests(store: Store, name: str) -> list[Request]:
    return list(store.load(name, _Requests).requests) if store.key_of(name) is not None else []


def store_requests(store: Store, name: str, requests: Sequence[Request]) -> None:
    product = _Requests(tuple(dict.fromkeys(requests)))
    store.save(name, make_key(product), product)


def forced_sources(store: Store, fields: Sequence[Field]) -> list[Source]:
    """The positions of the last run and of `nn2 measure` that these fields cover."""
    has_wcs = any(field.grid.wcs is not None for field in fields)
    added = [request for request in stored_requests(store, ADDED) if has_wcs or not request.on_sky]
    return locate(stored_requests(store, OF_RUN) + added, fields, quiet=True)


def follow_new_grid(store: Store, before: Sequence[Field], now: Sequence[Field]) -> None:
    """If the grid is no longer the last run's, turn the pixel positions of `nn2 measure` into RA and Dec."""
    requests, old_grid = stored_requests(store, ADDED), before[0].grid
    same_grid = len(now) == 1 and grid_key(old_grid) == grid_key(now[0].grid)
    if same_grid or all(request.on_sky for request in requests):
        return
    moved = [_on_sky(request, old_grid) for request in requests]
    if lost := [str(old) for old, new in zip(requests, moved, strict=True) if new is None]:
        log.warning("Dropped, since the grid has changed and the old one had no WCS: %s.", list_names(lost))
    store_requests(store, ADDED, [request for request in moved if request is not None])


def _on_sky(request: Request, grid: Grid) -> Request | None:
    if request.on_sky:
        return request
    (ra,), (dec,) = to_sky(grid, np.array([request.first]), np.array([request.second]))
    return Request(float(ra), float(dec), True, request.name) if np.isfinite(ra) else None


def check_requests(fields: Sequence[Field], config: Config) -> None:
    """Say, before the long work begins, which of the run's positions cannot be measured as they were meant."""
    requests, reference = requests_of(config), fields[0].grid.reference
    # Pixel positions were read off one frame, which need not be the one that nn2 chose.
    if reference and config.reference is None and not all(request.on_sky for request in requests):
        log.warning("Pixel positions are taken to be on %s. If they are on another frame, give it as --reference.",
                    reference)  # fmt: skip
    locate(requests, fields)


def locate(requests: Sequence[Request], fields: Sequence[Field], *, quiet: bool = False) -> list[Source]:
    """Put each position on the field that covers it. One that none covers is reported and left out."""
    requests = list(dict.fromkeys(requests))
    given = np.reshape([(r.first, r.second) for r in requests], (-1, 2))
    on_sky = np.array([r.on_sky for r in requests], bool)
    if on_sky.any() and all(field.grid.wcs is None for field in fields):
        raise UsageError("The frames have no WCS, so RA and Dec cannot be placed. Use --at-pixel, or x and y columns.")
    if len(fields) > 1 and not on_sky.all():
        raise UsageError(f"The frames cover {len(fields)} fields, so a pixel position is ambiguous. Give RA and Dec.")
    sources: dict[int, Source] = {}
    for number, field in enumerate(fields):
        positions = given.copy()
        if on_sky.any():
            positions[on_sky] = np.transpose(to_pixels(field.grid, *given[on_sky].T))
        for n in np.flatnonzero(np.any([patch.core.contains(*positions.T) for patch in field.grid.patches], 0)):
            x, y = positions[n].tolist()
            source = Source(number, x, y, forced=True, name=requests[n].name, target=requests[n].target)
            sources.setdefault(int(n), source)
    outside = [str(request) for n, request in enumerate(requests) if n not in sources]
    if outside and not quiet:
        log.warning("Outside the frames, and not measured: %s.", list_names(outside))
    return [sources[n] for n in sorted(sources)]
