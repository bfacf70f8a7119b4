"""Which part of a patch each epoch covers. In a survey, most cover only a part."""

from collections.abc import Sequence

import numpy as np

from nn2.model.flags import PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.model.inset import Inset

SAMPLES_PER_SIDE = 48
LEAST_PART = 0.05
"""Of an epoch's own sky. For less, such as the rim that a dither leaves, it is given no partner of its own."""


def covered_box(epoch: Epoch) -> Box:
    """The part of its patch beyond which an epoch has no data."""
    if isinstance(mask := epoch.mask, Inset):
        return Box(0, 0, *mask.part.shape[::-1]).moved(mask.left, mask.top)
    return Box(0, 0, *mask.shape[::-1])


def has_data(epochs: Sequence[Epoch], xy: np.ndarray) -> np.ndarray:
    """(epoch, point): whether each has data at positions (point, 2). Beyond the patch, its nearest pixel answers."""
    height, width = epochs[0].mask.shape
    columns, rows = np.rint(xy).clip(0, (width - 1, height - 1)).astype(int).T
    masks = np.array([epoch.mask[rows, columns] for epoch in epochs])
    return masks & int(PixelFlag.NO_DATA) == 0


def sample_points(box: Box, per_side: int = SAMPLES_PER_SIDE) -> np.ndarray:
    """(point, 2): the middles of equal cells that fill a box."""
    steps = (np.arange(per_side) + 0.5) / per_side
    x, y = np.meshgrid(box.x0 - 0.5 + steps * box.shape[1], box.y0 - 0.5 + steps * box.shape[0])
    return np.column_stack([x.ravel(), y.ravel()])


def sampled_cover(epochs: Sequence[Epoch], box: Box | None = None) -> np.ndarray:
    """(epoch, point): `has_data` all over a box of the patch. Default: the whole."""
    height, width = epochs[0].mask.shape
    return has_data(epochs, sample_points(box or Box(0, 0, width, height)))


def covering_picks(cover: np.ndarray, candidates: Sequence[int], wanted: np.ndarray, depth: int) -> list[int]:
    """The first of the candidates that together cover some sky ``depth`` times, as far as they can.

    Parameters
    ----------
    cover : ndarray of bool, shape (epoch, point)
    candidates
        Indices of epochs, in order of preference.
    wanted : ndarray of bool, shape (point,)
        The sky to cover.
    depth
        Where all epochs cover it, this is the number of picks.
    """
    lacking, picks = depth * wanted.astype(int), []
    least_points = max(LEAST_PART * wanted.sum(), 1)
    for candidate in candidates:
        is_short = lacking > 0
        if np.count_nonzero(is_short) < least_points:
            break
        if np.count_nonzero(cover[candidate] & is_short) >= least_points:
            picks.append(candidate)
            lacking -= cover[candidate]
    return picks


def spread_sample(cover: np.ndarray, depth: int) -> list[int]:
    """Indices of epochs from all through a series, of which ``depth`` cover each place, as far as it has so many."""
    count = len(cover)
    if count < 2 * depth:
        return list(range(count))
    in_strides = np.argsort(np.arange(count) % (count // depth), kind="stable")
    return sorted(covering_picks(cover, in_strides.tolist(), cover.sum(axis=0) > 0, depth))


def cover_near(cover: np.ndarray, places: np.ndarray, reach: float) -> np.ndarray:
    """(epoch, epoch, place): whether two epochs share sky within reach of each place.

    ``cover`` is from `sampled_cover` of a whole patch. ``places``, (place, 2), and ``reach`` are shares of its sides.
    """
    points = (sample_points(Box(0, 0, 1, 1)) + 0.5)[:, None]
    is_near = np.all(np.abs(points - places) <= reach, axis=2)  # (point, place)
    near = (cover[:, own].astype(np.float32) for own in is_near.T)
    return np.stack([own @ own.T > 0 for own in near], axis=2)


def breadth(cover: np.ndarray) -> float:
    """A factor on each sample that is spread over a patch, so that every epoch gets at least half of a whole one.

    ``cover`` is from `sampled_cover`. The factor is 1 for one pointing, however it is dithered.
    """
    pointings = cover.any(axis=0).sum() / max(cover.sum(axis=1).max(), 1)
    return max(float(pointings) / 2, 1.0)
