"""Numbers for sources, which last from run to run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.grid import Grid
from nn2.model.reduction import Reduction, Source
from nn2.register.carry import NOWHERE, FramesOnGrid, carry_by_frames, carry_by_sky

_IDENTITIES = "identities"
_SAME_FORCED_PX = 0.01


@dataclass(frozen=True)
class _Identities:
    """Every source that ever had a number, so that none is given twice, and one that comes back gets its own."""

    ids: np.ndarray
    positions: np.ndarray
    kinds: tuple[str, ...]
    """The key of its grid, and whether it was forced."""


def grid_key(grid: Grid) -> str:
    """Tells one set of pixel coordinates from another. Grids of formats 1 to 3 have no key of their own."""
    return grid.key or make_key(grid.reference or grid.wcs)


def identify(sources: Sequence[Source], reduction: Reduction, store: Store) -> list[Source]:
    """Give each source the number that it had in earlier runs, or the next free one."""
    known = _Identities(np.zeros(0, int), np.zeros((0, 2)), ())
    if store.key_of(_IDENTITIES) is not None:
        known = store.load(_IDENTITIES, _Identities)
    ids, positions, kinds = known.ids.tolist(), known.positions.tolist(), list(known.kinds)
    slots: dict[int, int] = {}
    for field, fixed in sorted({(source.field, _is_fixed(source)) for source in sources}):
        members = [n for n, source in enumerate(sources) if (source.field, _is_fixed(source)) == (field, fixed)]
        earlier = [n for n, kind in enumerate(known.kinds) if kind == _kind(sources[members[0]], reduction)]
        radius = _SAME_FORCED_PX if fixed else reduction.seeing_px(field)
        matches = _match([sources[n] for n in members], known.positions[earlier], radius)
        slots |= {members[new]: earlier[old] for new, old in matches.items()}
    # New numbers go to the targets first, so that the one target of a new run is candidate 1.
    for n in sorted(range(len(sources)), key=lambda n: (not sources[n].target, sources[n].forced, sources[n].field)):
        if n not in slots:
            slots[n] = len(ids)
            ids.append(len(ids) + 1)
            kinds.append(_kind(sources[n], reduction))
            positions.append([])
        positions[slots[n]] = [sources[n].x, sources[n].y]
    registry = _Identities(np.array(ids, int), np.array(positions, float).reshape(-1, 2), tuple(kinds))
    store.save(_IDENTITIES, make_key(registry), registry)
    return [replace(source, id=ids[slots[n]]) for n, source in enumerate(sources)]


def _is_fixed(source: Source) -> bool:
    """A target moves as epochs are added, and may come to be found, so it is numbered among the found sources."""
    return source.forced and not source.target


def _kind(source: Source, reduction: Reduction) -> str:
    return f"{grid_key(reduction.fields[source.field].grid)} {'forced' if _is_fixed(source) else 'found'}"


def _match(sources: list[Source], earlier: np.ndarray, radius: float) -> dict[int, int]:
    """For each source that has one, the nearest earlier position that is still free. Found sources choose first."""
    tree, matches, taken = KDTree(earlier.reshape(-1, 2)), {}, {len(earlier)}
    for n in sorted(range(len(sources)), key=lambda n: sources[n].forced):
        _, nearest = tree.query((sources[n].x, sources[n].y), 3, distance_upper_bound=radius)
        if free := [int(m) for m in nearest if m not in taken]:
            matches[n] = free[0]
            taken.add(free[0])
    return matches


def carry_identities(store: Store, old: FramesOnGrid, now: Sequence[FramesOnGrid], on_sky: np.ndarray) -> None:
    """Move the numbers of an earlier grid to where their sources are today.

    ``on_sky``, (position, 2), are the places on that grid of the positions that were given by RA and Dec. They follow
    the WCS, which may have been corrected even if the grid stays. All others follow the frames.
    """
    if store.key_of(_IDENTITIES) is None:
        return
    known = store.load(_IDENTITIES, _Identities)
    key, keys = grid_key(old.grid), [grid_key(each.grid) for each in now]
    members = np.flatnonzero([kind.split()[0] == key for kind in known.kinds])
    xy, is_fixed = known.positions[members], np.array([known.kinds[n].endswith("forced") for n in members], bool)
    owners, moved = (np.full(len(xy), keys.index(key)), xy.copy()) if key in keys else carry_by_frames(xy, old, now)
    if key not in keys or now[keys.index(key)].grid.wcs != old.grid.wcs:
        follows_sky = is_fixed & (KDTree(on_sky).query(xy)[0] < _SAME_FORCED_PX)
        owners[follows_sky], moved[follows_sky] = carry_by_sky(xy[follows_sky], old.grid, [each.grid for each in now])
    positions, kinds = known.positions.copy(), list(known.kinds)
    for n, owner, position in zip(members, owners, moved, strict=True):
        if owner != NOWHERE:
            positions[n], kinds[n] = position, f"{keys[owner]} {kinds[n].split()[1]}"
    carried = _Identities(known.ids, positions, tuple(kinds))
    if not store.has(_IDENTITIES, make_key(carried)):
        store.save(_IDENTITIES, make_key(carried), carried)
