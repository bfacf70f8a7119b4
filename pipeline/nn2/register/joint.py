"""Least squares over many frames, in which each source has a value of its own: a position or a magnitude."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

DAMPING = 1e-12
"""Of the diagonal: loose priors beside millions of precise stars would otherwise drown in rounding."""
MOST_MET_PARAMETERS = 500
"""If a typical source meets fewer, as in a wide survey, the sources are eliminated first, which is five times as fast.
In a deep pointing that would join every exposure to every other."""


class Parameters:
    """Hands out columns to groups of parameters, and keeps the width of their Gaussian priors about zero."""

    def __init__(self) -> None:
        self.prior_sigma: list[float] = []
        self._columns: dict[Hashable, np.ndarray] = {}

    def columns(self, key: Hashable, prior_sigma: Sequence[float]) -> np.ndarray:
        if key not in self._columns:
            self._columns[key] = len(self.prior_sigma) + np.arange(len(prior_sigma))
            self.prior_sigma.extend(prior_sigma)
        return self._columns[key]

    def design(self, blocks: Sequence[tuple[np.ndarray, np.ndarray]]) -> sparse.csr_array:
        """Stack dense blocks of rows, each given with its columns."""
        lengths = np.concatenate([np.full(len(block), len(columns)) for block, columns in blocks])
        indices = np.concatenate([np.tile(columns, len(block)) for block, columns in blocks])
        values = np.concatenate([block.ravel() for block, _ in blocks])
        shape = len(lengths), len(self.prior_sigma)
        return sparse.csr_array((values, indices, np.append(0, np.cumsum(lengths))), shape=shape)


def solve_jointly(
    design: sparse.csr_array, values: np.ndarray, weight: np.ndarray, source: np.ndarray, prior_sigma: Sequence[float]
) -> np.ndarray:
    """The parameters p for which ``values + design @ p`` agrees best among the rows of each source.

    The sources' own values are unknowns too. A frame then meets only the sources on it, and the equations stay sparse,
    however many exposures there are of one pointing and however many pointings in a field.
    """
    is_used = weight > 0
    if not is_used.any():
        return np.zeros(design.shape[1])
    design, values, weight = design[np.flatnonzero(is_used)], values[is_used], weight[is_used]
    source = np.unique(source[is_used], return_inverse=True)[1]
    of_source = sparse.csr_array((np.ones(len(source)), (np.arange(len(source)), source)))
    source_weight = of_source.T @ weight
    deviation = values - (of_source.T @ (weight * values) / source_weight)[source]

    weighted = (design.conj().T @ sparse.diags_array(weight)).tocsr()
    of_frames, mixed = weighted @ design, weighted @ of_source  # (parameter, parameter), (parameter, source)
    of_frames += sparse.diags_array(DAMPING * of_frames.diagonal().real + 1 / np.square(prior_sigma))
    right_side = -(weighted @ deviation)
    if mixed.nnz < MOST_MET_PARAMETERS * len(source_weight):
        without_sources = of_frames - mixed @ sparse.diags_array(1 / source_weight) @ mixed.conj().T
        return _solve_hermitian(without_sources, right_side)
    whole = sparse.block_array([[of_frames, mixed], [mixed.conj().T, sparse.diags_array(source_weight)]])
    return _solve_hermitian(whole, np.r_[right_side, np.zeros(len(source_weight))])[: design.shape[1]]


def _solve_hermitian(matrix: sparse.sparray, right_side: np.ndarray) -> np.ndarray:
    """It is positive too, so its own diagonal can be the pivots."""
    factor = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.asarray(factor.solve(right_side))
