"""The positions that the user asks for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nn2.config import Config
from nn2.errors import UsageError
from nn2.read.positions import read_positions
from nn2.reduction import Source
from nn2.sky import to_pixels
from nn2.store.keys import make_key
from nn2.store.products import Store
from nn2.survey import Survey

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
        requests += [Request(*row, table.sky is not None, n) for row, n in zip(rows.tolist(), table.names, strict=True)]
    return requests


def stored_requests(store: Store, name: str) -> list[Request]:
    return list(store.load(name, _Requests).requests) if store.key_of(name) is not None else []


def store_requests(store: Store, name: str, requests: Sequence[Request]) -> None:
    product = _Requests(tuple(dict.fromkeys(requests)))
    store.save(name, make_key(product), product)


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
            sources.setdefault(n, Source(field, *positions[n].tolist(), forced=True, name=requests[n].name))
    outside = [str(request) for n, request in enumerate(requests) if n not in sources]
    if outside and not quiet:
        more = f" and {len(outside) - 5} more" if len(outside) > 5 else ""
        log.warning("Outside the frames, and not measured: %s%s.", ", ".join(outside[:5]), more)
    return [sources[n] for n in sorted(sources)]
