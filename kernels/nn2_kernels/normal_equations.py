"""The normal equations of a kernel whose coefficients are polynomials of the position."""

from functools import cache

import numpy as np

from nn2_kernels.jit import vector_kernel


def normal_matrix(grams: np.ndarray, terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum over stamps of weight × (terms ⊗ terms) ⊗ Gram matrix.

    ``grams`` is (stamp, function, function) and ``terms`` is (stamp, term). The result is indexed by
    term × functions + function.
    """
    functions, count = grams.shape[1], terms.shape[1]
    first, second = _pairs_of_terms(count)
    used = np.flatnonzero(weights)
    # The loop takes four stamps at a time. Those that fill up the last four have no weight.
    stamps, factors = np.zeros(-(-len(used) // 4) * 4, np.int64), np.zeros((len(first), -(-len(used) // 4) * 4))
    stamps[: len(used)], factors[:, : len(used)] = used, (terms[:, first] * terms[:, second]).T[:, used] * weights[used]
    blocks, matrix = np.zeros((len(first), functions * functions)), np.empty((count * functions, count * functions))
    _normal_matrix(grams.reshape(len(grams), functions * functions), stamps, factors, functions, blocks, matrix)
    return matrix


@cache
def _pairs_of_terms(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.tril_indices(count)


@vector_kernel
def _normal_matrix(
    grams: np.ndarray, stamps: np.ndarray, factors: np.ndarray, functions: int, blocks: np.ndarray, matrix: np.ndarray
) -> None:
    """``factors`` and ``blocks`` have a row for each pair of terms p ≥ q."""
    for s in range(0, len(stamps), 4):
        g0, g1, g2, g3 = grams[stamps[s]], grams[stamps[s + 1]], grams[stamps[s + 2]], grams[stamps[s + 3]]
        for k in range(len(blocks)):
            block, f0, f1, f2, f3 = blocks[k], factors[k, s], factors[k, s + 1], factors[k, s + 2], factors[k, s + 3]
            for n in range(len(block)):
                block[n] += f0 * g0[n] + f1 * g1[n] + f2 * g2[n] + f3 * g3[n]
    for p in range(len(matrix) // functions):
        for a in range(functions):
            for q in range(len(matrix) // functions):
                source = blocks[max(p, q) * (max(p, q) + 1) // 2 + min(p, q), a * functions :]
                row = matrix[p * functions + a, q * functions :]
                for b in range(functions):
                    row[b] = source[b]
