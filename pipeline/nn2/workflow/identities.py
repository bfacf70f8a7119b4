"""Numbers for sources, which last for as long as their field keeps its grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from nn2.grid import Grid
from nn2.reduction import Reduction, Source
from nn2.store.keys import make_key
from nn2.store.products import Store
from nn2.workflow.search import seeing_px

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
    """Tells one set of pixel coordinates from another. A catalogue changes only the WCS of a frame's grid."""
    return make_key(grid.reference or grid.wcs)


def identify(sources: Sequence[Source], reduction: Reduction, store: Store) -> list[Source]:
    """Give each source the number that it had in earlier runs, or the next free one."""
    known = _Identities(np.zeros(0, int), np.zeros((0, 2)), ())
    if store.key_of(_IDENTITIES) is not None:
        known = store.load(_IDENTITIES, _Identities)
    ids, positions, kinds = known.ids.tolist(), known.positions.tolist(), list(known.kinds)
    numbers = [0] * len(sources)
    for field, forced in sorted({(source.field, source.forced) for source in sources}, key=lambda key: key[::-1]):
        kind = f"{grid_key(reduction.surveys[field].grid)} {'forced' if forced else 'found'}"
        earlier = [n for n, other in enumerate(known.kinds) if other == kind]
        tree, taken = KDTree(known.positions[earlier].reshape(-1, 2)), set()
        radius = _SAME_FORCED_PX if forced else seeing_px(reduction.series, field)
        for n, source in enumerate(sources):
            if (source.field, source.forced) != (field, forced):
                continue
            _, nearest = tree.query((source.x, source.y), 3, distance_upper_bound=radius)
            match = next((earlier[m] for m in nearest if m < len(earlier) and earlier[m] not in taken), len(ids))
            if match == len(ids):
                ids.append(len(ids) + 1)
                kinds.append(kind)
                positions.append([])
            taken.add(match)
            numbers[n], positions[match] = ids[match], [source.x, source.y]
    registry = _Identities(np.array(ids, int), np.array(positions, float).reshape(-1, 2), tuple(kinds))
    store.save(_IDENTITIES, make_key(registry), registry)
    return [replace(source, id=number) for source, number in zip(sources, numbers, strict=True)]
