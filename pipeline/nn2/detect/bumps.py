"""Filters that are matched to things that last: smooth bumps in time, which all bands share.

A supernova that no single difference shows stands out in the sum of the epochs in which it shines.
"""

from collections.abc import Sequence

import numpy as np

from nn2.model.reduction import SeriesHandle
from nn2.numerics.statistics import chi2_sigmas

WIDTH_RATIO = 2.5
"""From each width to the next. The best bump then has 85 to 100% of the significance of a lopsided event."""
SAME_SHAPE = 0.93
"""A bump that correlates better with another, or with a single epoch, would add a trial and nothing else."""
MOST_BUMPS = 64
"""In a long series this leaves out the narrowest. What is so brief shows in the χ²."""


def bump_shapes(mjd: np.ndarray) -> np.ndarray:
    """Gaussians in time, from a quarter of the series' length down to what holds two epochs, such as one night.

    Parameters
    ----------
    mjd : ndarray, shape (epoch,)
        Of all bands together.

    Returns
    -------
    ndarray, shape (bump, epoch)
        There are none if a time is unknown.
    """
    shapes = np.zeros((0, len(mjd)))
    times = np.unique(mjd)
    if not np.isfinite(times).all() or len(times) < 2:
        return shapes
    width = np.ptp(times) / 4
    while width > np.diff(times).min() / 4:
        centres = times[np.unique((times - times[0]) // (width / 2), return_index=True)[1]]
        more = _with_new(shapes, np.exp(-(((mjd - centres[:, None]) / width) ** 2) / 2))
        if len(more) > MOST_BUMPS:
            break
        shapes, width = more, width / WIDTH_RATIO
    return shapes


def shared_bumps(bands: Sequence[SeriesHandle]) -> dict[str, np.ndarray]:
    """The `bump_shapes` of all the series on one patch, by their folders: each has its own epochs' columns."""
    mjd = np.array([epoch.mjd for handle in bands for epoch in handle.epochs], float)
    columns = np.split(bump_shapes(mjd), np.cumsum([len(handle.epochs) for handle in bands])[:-1], axis=1)
    return {handle.folder: own for handle, own in zip(bands, columns, strict=True)}


def signed_chi2(pulls: np.ndarray) -> np.ndarray:
    """What one band adds for a bump. Bands of any colour add up if they agree in sign, and else cancel."""
    return pulls * np.abs(pulls)


def lasting_sigmas(chi2: np.ndarray | float, bands: int, bumps: int) -> np.ndarray:
    """The Gaussian deviation that is as unlikely as the largest sum of `signed_chi2` among so many bumps.

    In noise, half of the bands after the first have its sign, and each of those brings a degree of freedom.
    """
    sigmas = chi2_sigmas(chi2, (bands + 1) / 2)
    return np.sqrt(np.maximum(sigmas**2 - 2 * np.log(max(bumps, 1)), 0))


def _with_new(shapes: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    known = _unit_changes(shapes)
    single_epoch = np.sqrt(1 - 1 / candidates.shape[1])  # the height of one epoch's own unit change
    for candidate, change in zip(candidates, _unit_changes(candidates), strict=True):
        likeness = np.abs(np.r_[known @ change, change / single_epoch])
        if likeness.max() < SAME_SHAPE:
            shapes, known = np.vstack([shapes, candidate]), np.vstack([known, change])
    return shapes


def _unit_changes(shapes: np.ndarray) -> np.ndarray:
    changes = shapes - shapes.mean(axis=1, keepdims=True)
    return changes / np.linalg.norm(changes, axis=1, keepdims=True)
