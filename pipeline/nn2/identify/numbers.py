"""Numbers for sources, which last from run to run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from nn2.model.reduction import Reduction, Source
from nn2.register.carry import NOWHERE, FramesOnGrid, carry_by_frames, carry_by_sky

SAME_FORCED_PX = 0.01


@dataclass(frozen=True)
class Identities:
    """Every source that ever had a number, so that none is given twice, and one that comes back gets its own."""

    ids: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    positions: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    kinds: tuple[str, ...] = ()
    """The key of its grid, and whether it was forced."""


def number_sources(
    sources: Sequence[Source], known: Identities, reduction: Reduction, grid_keys: Sequence[str]
) -> tuple[list[Source], Identities]:
    """Give each source the number that it had in earlier runs, or the next free one.

    Parameters
    ----------
    sources
        Found and forced.
    known
        Those of earlier runs.
    reduction
        Its seeing tells how far a found source may have moved.
    grid_keys
        Of its fields.

    Returns
    -------
    list of Source
        The same, with their ids.
    Identities
        For the next run.
    """
    ids, positions, kinds = known.ids.tolist(), known.positions.tolist(), list(known.kinds)
    own_kinds = [f"{grid_keys[source.field]} {'forced' if _is_fixed(source) else 'found'}" for source in sources]
    slots: dict[int, int] = {}
    for kind in set(own_kinds):
        members = [n for n, own in enumerate(own_kinds) if own == kind]
        earlier = [n for n, own in enumerate(known.kinds) if own == kind]
        first = sources[members[0]]
        radius = SAME_FORCED_PX if _is_fixed(first) else reduction.seeing_px(first.field)
        matches = _match([sources[n] for n in members], known.positions[earlier], radius)
        slots |= {members[new]: earlier[old] for new, old in matches.items()}
    # New numbers go to the targets first, so that the one target of a new run is candidate 1.
    for n in sorted(range(len(sources)), key=lambda n: (not sources[n].target, sources[n].forced, sources[n].field)):
        if n not in slots:
            slots[n] = len(ids)
            ids.append(len(ids) + 1)
            kinds.append(own_kinds[n])
            positions.append([])
        positions[slots[n]] = [sources[n].x, sources[n].y]
    numbered = [replace(source, id=ids[slots[n]]) for n, source in enumerate(sources)]
    return numbered, Identities(np.array(ids, int), np.array(positions, float).reshape(-1, 2), tuple(kinds))


def carry_numbers(known: Identities, old: FramesOnGrid, now: Sequence[FramesOnGrid], on_sky: np.ndarray) -> Identities:
    """Move the numbers of an earlier grid to where their sources are today. Every grid must have its key.

    ``on_sky``, (position, 2), are the places on that grid of the positions that were given by RA and Dec. They follow
    the WCS, which may have been corrected even if the grid stays. All others follow the frames.
    """
    key, keys = old.grid.key, [each.grid.key for each in now]
    members = np.flatnonzero([kind.split()[0] == key for kind in known.kinds])
    xy, is_fixed = known.positions[members], np.array([known.kinds[n].endswith("forced") for n in members], bool)
    if key in keys:
        owners, moved = np.full(len(xy), keys.index(key)), xy.copy()
    else:
        owners, moved = carry_by_frames(xy, old, now)
    if key not in keys or now[keys.index(key)].grid.wcs != old.grid.wcs:
        follows_sky = is_fixed & (KDTree(on_sky).query(xy)[0] < SAME_FORCED_PX)
        owners[follows_sky], moved[follows_sky] = carry_by_sky(xy[follows_sky], old.grid, [each.grid for each in now])
    positions, kinds = known.positions.copy(), list(known.kinds)
    for n, owner, position in zip(members, owners, moved, strict=True):
        if owner != NOWHERE:
            positions[n], kinds[n] = position, f"{keys[owner]} {kinds[n].split()[1]}"
    return Identities(known.ids, positions, tuple(kinds))


def _is_fixed(source: Source) -> bool:
    """A target moves as epochs are added, and may come to be found, so it is numbered among the found sources."""
    return source.forced and not source.target


def _match(sources: list[Source], earlier: np.ndarray, radius: float) -> dict[int, int]:
    """For each source that has one, the nearest earlier position that is still free. Found sources choose first."""
    tree, matches, taken = KDTree(earlier.reshape(-1, 2)), {}, {len(earlier)}
    for n in sorted(range(len(sources)), key=lambda n: sources[n].forced):
        _, nearest = tree.query((sources[n].x, sources[n].y), 3, distance_upper_bound=radius)
        if free := [int(m) for m in nearest if m not in taken]:
            matches[n] = free[0]
            taken.add(free[0])
    return matches
