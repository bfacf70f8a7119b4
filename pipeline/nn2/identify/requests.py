"""Put the positions that the user asks for on the grids."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.errors import UsageError
from nn2.model.field import Field
from nn2.model.grid import Grid
from nn2.model.reduction import Source
from nn2.register.carry import NOWHERE, FramesOnGrid, carry_by_frames
from nn2.register.coordinates import to_pixels, to_sky
from nn2.wording import list_names

log = logging.getLogger(__name__)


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


def carry_requests(requests: Sequence[Request], old: FramesOnGrid, now: Sequence[FramesOnGrid]) -> list[Request]:
    """The same places for today's grids. A pixel position of ``old`` that cannot be followed is reported and lost."""
    kept, lost = [], []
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
    return kept


def _given(requests: Sequence[Request]) -> np.ndarray:
    return np.reshape([(request.first, request.second) for request in requests], (-1, 2)).astype(float)


def _takes_pixels(grids: Sequence[Grid]) -> bool:
    """Whether it is clear what a pixel position means: one on the first grid, if that is a frame's or the only one."""
    return len(grids) == 1 or grids[0].reference is not None
