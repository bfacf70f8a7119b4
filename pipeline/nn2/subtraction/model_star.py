"""What the two PSF models say of a pair's kernel. They are smooth, and so hold where faint stars show only noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from nn2.model.grid import Box
from nn2.psf.model import MODEL_ERROR, Psf
from nn2.subtraction.basis import Basis, preconvolved
from nn2.subtraction.pair_sums import BasisConvolver
from nn2.subtraction.stamps import stamp_size


@dataclass(frozen=True)
class ModelStar:
    """A noiseless star of unit flux in both images. Both are (fitted function,)."""

    kernel: np.ndarray
    """The one that matches it."""
    flux_ratio: np.ndarray
    """Its product with any kernel is the PSF flux that this makes of the star."""


def model_stars(convolved: Psf, targets: Sequence[Psf], smoothings: Sequence[float], basis: Basis) -> list[ModelStar]:
    """One for each target, under its pre-convolution."""
    images = BasisConvolver(basis)(_on_a_stamp(convolved, basis))  # (function, pixel)
    # Scales on which the star has less light than a model can be trusted with get no kernel.
    damping = MODEL_ERROR**2 * basis.white_gram
    factor = linalg.cho_factor(images @ images.T + damping)
    stars = []
    for target, smoothing in zip(targets, smoothings, strict=True):
        star = preconvolved(_on_a_stamp(target, basis)[None], slice(None), smoothing, basis.radius)
        projections = images @ star.ravel().astype(float)
        kernel = linalg.cho_solve(factor, projections, check_finite=False)
        stars.append(ModelStar(kernel, projections / (projections @ kernel)))
    return stars


def _on_a_stamp(psf: Psf, basis: Basis) -> np.ndarray:
    middle = len(psf.modes[0]) // 2
    return Box.around(middle, middle, stamp_size(basis) + 2 * basis.radius).cut(psf.modes[0])
