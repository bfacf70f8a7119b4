"""Ids for candidates and labels for rejected detections, which last from run to run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from nn2.model.marks import REAL, label_text
from nn2.model.reduction import Reduction, Source
from nn2.register.carry import NOWHERE, FramesOnGrid, carry_by_frames, carry_by_sky

SAME_FORCED_PX = 0.01


@dataclass(frozen=True)
class Identity:
    """A place where a source was listed. It is never forgotten, so a source that comes back gets its own again."""

    grid: str
    """The key of the grid that ``x`` and ``y`` count on."""
    x: float
    y: float
    is_fixed: bool = False
    """It is a position that the user gave, and is matched only by that very position."""
    id: int = 0
    """0 until it is a candidate."""
    label: int = 0
    """0 until it is a rejected detection."""
    mark: str = ""
    found_in: int | None = None
    """The batch of frames with which the search first accepted it; 0 if that is not known."""


@dataclass(frozen=True)
class Numbered:
    """The sources of one run, with their identities."""

    sources: list[Source]
    """With their ids. Those that are listed only because they are marked real come last."""
    of_sources: list[Identity]
    of_rejected: list[Identity]
    known: tuple[Identity, ...]
    """All, for the next run."""


def number_sources(
    sources: Sequence[Source], known: Sequence[Identity], reduction: Reduction, grid_keys: Sequence[str], batch: int
) -> Numbered:
    """Give each source and each rejected detection the identity that it had in earlier runs, or a new one.

    Parameters
    ----------
    sources
        Found and forced.
    known
        Those of earlier runs, on today's grids.
    reduction
        It has the rejected detections, and its seeing tells how far a found source may have moved.
    grid_keys
        Of its fields.
    batch
        The number of the latest batch of frames.
    """
    listed = [*sources, *reduction.rejected]
    slots = _earlier_slots(listed, len(sources), known, reduction, grid_keys)
    identities = list(known)
    for n, source in enumerate(listed):
        if n in slots:
            identities[slots[n]] = replace(identities[slots[n]], x=source.x, y=source.y)
        else:
            slots[n] = len(identities)
            identities.append(Identity(grid_keys[source.field], source.x, source.y, _is_fixed(source)))
    candidates = {slots[n]: source for n, source in enumerate(sources)}
    rejected = [slots[n] for n in range(len(sources), len(listed))]
    _give_labels(identities, rejected)
    candidates |= _vouched_for(identities, candidates, set(rejected), reduction, grid_keys)
    _give_ids(identities, candidates, batch)
    return Numbered(
        sources=[replace(source, id=identities[slot].id) for slot, source in candidates.items()],
        of_sources=[identities[slot] for slot in candidates],
        of_rejected=[identities[slot] for slot in rejected],
        known=tuple(identities),
    )


def carry_numbers(
    known: Sequence[Identity], old: FramesOnGrid, now: Sequence[FramesOnGrid], on_sky: np.ndarray
) -> dict[int, Identity]:
    """Those of an earlier grid, by their index, moved to where their sources are today. Every grid must have its key.

    ``on_sky``, (position, 2), are the places on that grid of the positions that were given by RA and Dec. They follow
    the WCS, which may have been corrected even if the grid stays. All others follow the frames.
    """
    key, keys = old.grid.key, [each.grid.key for each in now]
    members = [n for n, identity in enumerate(known) if identity.grid == key]
    xy = _positions([known[n] for n in members])
    if key in keys:
        owners, moved = np.full(len(xy), keys.index(key)), xy.copy()
    else:
        owners, moved = carry_by_frames(xy, old, now)
    if key not in keys or now[keys.index(key)].grid.wcs != old.grid.wcs:
        is_fixed = np.array([known[n].is_fixed for n in members], bool)
        follows_sky = is_fixed & (KDTree(on_sky).query(xy)[0] < SAME_FORCED_PX)
        owners[follows_sky], moved[follows_sky] = carry_by_sky(xy[follows_sky], old.grid, [each.grid for each in now])
    return {
        n: replace(known[n], grid=keys[owner], x=x, y=y)
        for n, owner, (x, y) in zip(members, owners, moved.tolist(), strict=True)
        if owner != NOWHERE
    }


def _is_fixed(source: Source) -> bool:
    """A target moves as epochs are added, and may come to be found, so it is numbered among the found sources."""
    return source.forced and not source.target


def _positions(places: Sequence[Source | Identity]) -> np.ndarray:
    return np.reshape([(place.x, place.y) for place in places], (-1, 2)).astype(float)


def _earlier_slots(
    listed: Sequence[Source], candidates: int, known: Sequence[Identity], reduction: Reduction, grid_keys: Sequence[str]
) -> dict[int, int]:
    """From an index in ``listed``, which starts with so many ``candidates``, to that of its identity.

    Candidates and ids are paired first, so that an artefact beside a candidate never takes its id or its mark.
    """
    slots: dict[int, int] = {}
    for field, is_fixed in {(source.field, _is_fixed(source)) for source in listed}:
        radius_px = SAME_FORCED_PX if is_fixed else reduction.seeing_px(field)
        kind = grid_keys[field], is_fixed
        today = {n: each for n, each in enumerate(listed) if (each.field, _is_fixed(each)) == (field, is_fixed)}
        earlier = {n: each for n, each in enumerate(known) if (each.grid, each.is_fixed) == kind}
        accepted = {n: source for n, source in today.items() if n < candidates}
        with_ids = {n: identity for n, identity in earlier.items() if identity.id}
        paired = _pair_up(accepted, with_ids, radius_px)
        for new, old in paired.items():
            del today[new], earlier[old]
        slots |= paired | _pair_up(today, earlier, radius_px)
    return slots


def _pair_up(today: Mapping[int, Source], earlier: Mapping[int, Identity], radius_px: float) -> dict[int, int]:
    """The closest pairs first, and none twice."""
    new_keys, old_keys = list(today), list(earlier)
    new_tree, old_tree = KDTree(_positions(list(today.values()))), KDTree(_positions(list(earlier.values())))
    near = new_tree.sparse_distance_matrix(old_tree, radius_px, output_type="ndarray")
    pairs: dict[int, int] = {}
    taken = set()
    for new, old, _ in np.sort(near, order=["v", "i", "j"]).tolist():
        if new_keys[new] not in pairs and old not in taken:
            pairs[new_keys[new]] = old_keys[old]
            taken.add(old)
    return pairs


def _vouched_for(
    identities: Sequence[Identity],
    candidates: Mapping[int, Source],
    rejected: set[int],
    reduction: Reduction,
    grid_keys: Sequence[str],
) -> dict[int, Source]:
    """A forced source at each place that is marked real, and that the search rejects or no longer finds."""
    sources = {}
    for slot, identity in enumerate(identities):
        if identity.mark != REAL or identity.is_fixed or slot in candidates or identity.grid not in grid_keys:
            continue
        field = grid_keys.index(identity.grid)
        if slot in rejected or reduction.series_at(field, identity.x, identity.y):
            sources[slot] = Source(field, identity.x, identity.y, forced=True, name=label_text(identity.label))
    return sources


def _give_labels(identities: list[Identity], rejected: Sequence[int]) -> None:
    last = max((identity.label for identity in identities), default=0)
    for label, slot in enumerate([slot for slot in rejected if not identities[slot].label], last + 1):
        identities[slot] = replace(identities[slot], label=label)


def _give_ids(identities: list[Identity], candidates: Mapping[int, Source], batch: int) -> None:
    last = max((identity.id for identity in identities), default=0)
    lacking = [slot for slot in candidates if not identities[slot].id]
    # New numbers go to the targets first, so that the one target of a new run is candidate 1.
    lacking.sort(key=lambda slot: (not candidates[slot].target, candidates[slot].forced, candidates[slot].field))
    for number, slot in enumerate(lacking, last + 1):
        identities[slot] = replace(identities[slot], id=number)
    for slot, source in candidates.items():
        if not source.forced and identities[slot].found_in is None:
            identities[slot] = replace(identities[slot], found_in=batch)
