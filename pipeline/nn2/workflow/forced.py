"""The positions that the user asks for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nn2.config import Config
from nn2.errors import UsageError
from nn2.grid import Grid
from nn2.read.positions import read_positions
from nn2.reduction import REDUCTION, Reduction, Source
from nn2.sky import to_pixels, to_sky
from nn2.store.keys import make_key
from nn2.store.products import Store
from nn2.survey import Survey
from nn2.wording import list_names
from nn2.workflow.identities import grid_key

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

    def __str__(self) -> str:
        return f"{self.name} ({self.first:.9g}, {self.second:.9g})".strip()


@dataclass(frozen=True)
class _Requests:
    requests: tuple[Request, ...]


def requests_of(config: Config) -> list[Request]:
    requests = [Request(*at, True) for at in config.at] + [Request(*at, False) for at in config.at_pixel]
    if config.positions is not None:
        table = read_positions(config.positions)
        rows = table.sky if table.sky is not None else table.pixel
        assert rows is not None
        for (first, second), name in zip(rows.tolist(), table.names, strict=True):
            requests.append(Request(first, second, table.sky is not None, name))
    return requests


def stored_requests(store: Store, name: str) -> list[Request]:
    return list(store.load(name, _Requests).requests) if store.key_of(name) is not None else []


def store_requests(store: Store, name: str, requests: Sequence[Request]) -> None:
    product = _Requests(tuple(dict.fromkeys(requests)))
    store.save(name, make_key(product), product)


def added_requests(store: Store, surveys: Sequence[Survey]) -> list[Request]:
    """Those of `nn2 measure`. If the grid is no longer the last run's, its pixels are turned into RA and Dec."""
    requests = stored_requests(store, ADDED)
    if not all(request.on_sky for request in requests) and store.key_of(REDUCTION) is not None:
        before = store.load(REDUCTION, Reduction).surveys[0].grid
        if len(surveys) > 1 or grid_key(before) != grid_key(surveys[0].grid):
            moved = [_on_sky(request, before) for request in requests]
            if lost := [str(old) for old, new in zip(requests, moved, strict=True) if new is None]:
                log.warning("Dropped, since the grid has changed and the old one had no WCS: %s.", list_names(lost))
            requests = [request for request in moved if request is not None]
            store_requests(store, ADDED, requests)
    has_wcs = any(survey.grid.wcs is not None for survey in surveys)
    return [request for request in requests if has_wcs or not request.on_sky]


def _on_sky(request: Request, grid: Grid) -> Request | None:
    if request.on_sky:
        return request
    (ra,), (dec,) = to_sky(grid, np.array([request.first]), np.array([request.second]))
    return Request(float(ra), float(dec), True, request.name) if np.isfinite(ra) else None


def name_the_grid(requests: Sequence[Request], surveys: Sequence[Survey], config: Config) -> None:
    """Pixel positions were read off one frame, which need not be the one that nn2 chose."""
    reference = surveys[0].grid.reference
    if reference and config.reference is None and not all(request.on_sky for request in requests):
        log.warning("Pixel positions are taken to be on %s. If they are on another frame, give it as --reference.",
                    reference)  # fmt: skip


def locate(requests: Sequence[Request], surveys: Sequence[Survey], *, quiet: bool = False) -> list[Source]:
    """Put each position on the field that covers it. One that none covers is reported and left out."""
    requests = list(dict.fromkeys(requests))
    given = np.reshape([(r.first, r.second) for r in requests], (-1, 2))
    on_sky = np.array([r.on_sky for r in requests], bool)
    if on_sky.any() and all(survey.grid.wcs is None for survey in surveys):
        raise UsageError("The frames have no WCS, so RA and Dec cannot be placed. Use --at-pixel, or x and y columns.")
    if len(surveys) > 1 and not on_sky.all():
        raise UsageError(f"The frames cover {len(surveys)} fields, so a pixel position is ambiguous. Give RA and Dec.")
    sources: dict[int, Source] = {}
    for field, survey in enumerate(surveys):
        positions = given.copy()
        if on_sky.any():
            positions[on_sky] = np.transpose(to_pixels(survey.grid, *given[on_sky].T))
        for n in np.flatnonzero(np.any([patch.core.contains(*positions.T) for patch in survey.grid.patches], 0)):
            x, y = positions[n].tolist()
            sources.setdefault(int(n), Source(field, x, y, forced=True, name=requests[n].name))
    outside = [str(request) for n, request in enumerate(requests) if n not in sources]
    if outside and not quiet:
        log.warning("Outside the frames, and not measured: %s.", list_names(outside))
    return [sources[n] for n in sorted(sources)]
