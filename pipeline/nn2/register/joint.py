"""Least squares over all frames at once, with each source's own value (position or magnitude) eliminated."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import linalg, sparse

SOURCES_PER_CHUNK = 1000
"""Bounds the dense block that the elimination works on."""
DAMPING = 1e-12
"""Of the diagonal: loose priors beside millions of precise stars would otherwise drown in rounding."""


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
    """The parameters p for which ``values + design @ p`` agrees best among the rows of each source."""
    source = np.unique(source, return_inverse=True)[1]
    total = np.maximum(np.bincount(source, weight), np.finfo(float).tiny)
    summing = sparse.csr_array((weight / np.sqrt(total[source]), (source, np.arange(len(source)))))
    deviation = values - ((summing @ values) / np.sqrt(total))[source]
    weighted = (design.conj().T @ sparse.diags_array(weight)).tocsr()
    normal = (weighted @ design).toarray()
    diagonal = DAMPING * normal.diagonal().real + 1 / np.square(prior_sigma)
    shared = summing @ design
    for start in range(0, len(total), SOURCES_PER_CHUNK):
        chunk = shared[start : start + SOURCES_PER_CHUNK]
        used = np.unique(chunk.indices)
        dense = chunk[:, used].toarray()
        normal[np.ix_(used, used)] -= dense.conj().T @ dense
    normal[np.diag_indices_from(normal)] += diagonal
    return np.asarray(-linalg.cho_solve(linalg.cho_factor(normal, overwrite_a=True), weighted @ deviation))
