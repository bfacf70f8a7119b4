"""Average many full-size frames without their outliers, holding only three at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import islice

import numpy as np

from nn2.detrend.smooth import grow

CLIP_SIGMA = 5.0


@dataclass(frozen=True)
class Layer:
    values: np.ndarray
    good: np.ndarray
    sigma: float


def clipped_mean(layers: Iterable[Layer], margin_px: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The weighted mean and its total weight; None if there are no layers.

    Stars and cosmic rays only add, so outliers are judged against the least of the first three layers.
    They are left out with a margin.
    """
    stream = iter(layers)
    held = list(islice(stream, 3))
    if not held:
        return None
    guide = reduce(np.minimum, (np.where(layer.good, layer.values, np.inf) for layer in held))
    guide_sigma, fallback = max(layer.sigma for layer in held), held[0].values
    total, weight = np.zeros_like(guide), np.zeros_like(guide)
    while layer := (held.pop() if held else next(stream, None)):
        outlier = layer.values - guide > CLIP_SIGMA * float(np.hypot(layer.sigma, guide_sigma))
        share = (layer.good & ~grow(outlier, margin_px, margin_px)) * np.float32(layer.sigma**-2)
        weight += share
        total += share * layer.values
    return np.divide(total, weight, out=np.where(np.isfinite(guide), guide, fallback), where=weight > 0), weight
