"""The positions that the user asks for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.config import Config
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.errors import UsageError
from nn2.model.field import Field
from nn2.model.grid import Grid
from nn2.model.reduction import Source
from nn2.read.tables.positions import parse_target, read_positions
from nn2.register.carry import NOWHERE, FramesOnGrid, carry_by_frames
from nn2.register.coordinates import to_pixels, to_sky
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


def carry_added_positions(store: Store, old: FramesOnGrid, now: Sequence[FramesOnGrid]) -> None:
    """Keep the pixel positions of `nn2 measure` on their sky, when the grid that they were given on is gone."""
    requests, kept, lost = stored_requests(store, ADDED), [], []
    owners, moved = carry_by_frames(_given(requests), old, now)
    for request, owner, (x, y) in zip(requests, owners, moved.tolist(), strict=True):
        if request.on_sky:
            kept.append(request)
        elif owner == 0 and _takes_pixels([each.grid for each in now]):
            kept.append(replace(request, first=x, second=y))
        elif owner != NOWHERE and now[owner].grid.wcs is not None:
            (ra,), (dec,) = to_sky(now[owner].grid, np.array([x]), np.array([y]))
            kept.append(Request(float(ra), float(dec), True, request.name))
        else:
            lost.append(str(request))
    if lost:
        log.warning("Dropped, since the grid has changed and nothing leads to the new one: %s.", list_names(lost))
    if kept != requests:
        store_requests(store, ADDED, kept)


def _given(requests: Sequence[Request]) -> np.ndarray:
    return np.reshape([(request.first, request.second) for request in requests], (-1, 2)).astype(float)


def _takes_pixels(grids: Sequence[Grid]) -> bool:
    """Whether it is clear what a pixel position means: one on the first grid, if that is a frame's or the only one."""
    return len(grids) == 1 or grids[0].reference is not None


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
    given = _given(requests)
    on_sky = np.array([r.on_sky for r in requests], bool)
    if on_sky.any() and all(field.grid.wcs is None for field in fields):
        raise UsageError("The frames have no WCS, so RA and Dec cannot be placed. Use --at-pixel, or x and y columns.")
    if not quiet and not on_sky.all() and not _takes_pixels([field.grid for field in fields]):
        raise UsageError(f"The frames cover {len(fields)} fields, so a pixel position is ambiguous. Give RA and Dec.")
    sources: dict[int, Source] = {}
    for number, field in enumerate(fields):
        positions = np.where(on_sky[:, None] | (number == 0), given, np.nan)
        if on_sky.any():
            positions[on_sky] = np.transpose(to_pixels(field.grid, *given[on_sky].T))
        for n in np.flatnonzero(field.grid.covers(positions)):
            x, y = positions[n].tolist()
            source = Source(number, x, y, forced=True, name=requests[n].name, target=requests[n].target)
            sources.setdefault(int(n), source)
    outside = [str(request) for n, request in enumerate(requests) if n not in sources]
    if outside and not quiet:
        log.warning("Outside the frames, and not measured: %s.", list_names(outside))
    return [sources[n] for n in sorted(sources)]
