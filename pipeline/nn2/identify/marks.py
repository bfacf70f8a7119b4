"""Find the sources that marks are meant for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.errors import UsageError
from nn2.identify.numbers import Identity
from nn2.identify.registry import Registry
from nn2.model.marks import Marking, label_text
from nn2.register.coordinates import to_pixels
from nn2.wording import list_names

log = logging.getLogger(__name__)

MOST_DRIFT_FWHM = 2.0
"""A fitted position moves by less as nights are added. A row that is further from its id is of another run."""


@dataclass(frozen=True)
class _Places:
    """Arrays are (identity,)."""

    registry: Registry
    grids: np.ndarray
    xy: np.ndarray

    @staticmethod
    def of(registry: Registry) -> "_Places":
        known = registry.identities
        xy = np.reshape([(each.x, each.y) for each in known], (-1, 2))
        return _Places(registry, np.array([each.grid for each in known], str), xy)

    def distances_by_sky(self, marking: Marking) -> np.ndarray | None:
        """In pixels. None if the marking or the run has no RA and Dec."""
        grids = [each.grid for each in self.registry.grids if each.grid.wcs is not None]
        if marking.sky is None or not grids:
            return None
        ra, dec = np.reshape(marking.sky, (2, 1))
        return np.min([self._distances(grid.key, np.ravel(to_pixels(grid, ra, dec))) for grid in grids], axis=0)

    def distances_by_pixel(self, marking: Marking) -> np.ndarray | None:
        if marking.pixel is None:
            return None
        keys = {number: each.grid.key for number, each in enumerate(self.registry.grids, 1)}
        return self._distances(keys.get(marking.field, ""), np.array(marking.pixel))

    def _distances(self, grid: str, position: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm(self.xy - position, axis=1)
        return np.where((self.grids == grid) & np.isfinite(distances), distances, np.inf)


def with_marks(registry: Registry, markings: Sequence[Marking], seeing_px: float) -> Registry:
    """Set all the marks, or raise `UsageError`. A position at which nothing was ever listed is reported and skipped."""
    known, places = registry.identities, _Places.of(registry)
    by_name = {name: slot for slot, each in enumerate(known) for name in _names(each)}
    chosen: dict[int, Marking] = {}
    unplaced = []
    for marking in markings:
        slot = _named(marking, by_name, places, seeing_px) if marking.name else _nearest(marking, places, seeing_px)
        if slot is None:
            unplaced.append(marking.origin)
        elif (other := chosen.setdefault(slot, marking)).mark != marking.mark:
            source = " or ".join(_names(known[slot]))
            raise UsageError(f"{other.origin} and {marking.origin} give {source} different marks. Keep one.")
    if unplaced and not chosen:
        raise UsageError(f"{unplaced[0]}: nothing is listed at this or any other marked position. Is it of this run?")
    if unplaced:
        log.warning("Not marked, since nothing is listed at that position: %s.", list_names(unplaced))
    marked = (replace(each, mark=chosen[slot].mark) if slot in chosen else each for slot, each in enumerate(known))
    return replace(registry, identities=tuple(marked))


def _names(identity: Identity) -> list[str]:
    return [name for name in (str(identity.id or ""), label_text(identity.label)) if name]


def _named(marking: Marking, by_name: dict[str, int], places: _Places, seeing_px: float) -> int:
    if marking.name not in by_name:
        kind, table = ("candidate", "candidates") if marking.id else ("rejected detection", "rejected")
        raise UsageError(f"{marking.origin}: the run has no {kind} {marking.name}; see {table}.ecsv.")
    slot = by_name[marking.name]
    # Either will do: a catalogue moves RA and Dec, and a new reference moves the pixels.
    both = places.distances_by_sky(marking), places.distances_by_pixel(marking)
    misses_px = [distances[slot] for distances in both if distances is not None]
    if min(misses_px, default=0) > MOST_DRIFT_FWHM * seeing_px:
        raise UsageError(
            f"{marking.origin}: {marking.name} lies elsewhere in this run, so the file may be of another. "
            "To go by position remove the columns id and label, and to go by those remove the positions."
        )
    return slot


def _nearest(marking: Marking, places: _Places, seeing_px: float) -> int | None:
    distances = places.distances_by_sky(marking)
    if distances is None:
        distances = places.distances_by_pixel(marking)
    if distances is None:
        raise UsageError(f"{marking.origin}: the frames have no WCS. Give an id, a label, or x and y.")
    return int(distances.argmin()) if distances.min(initial=np.inf) <= seeing_px else None
