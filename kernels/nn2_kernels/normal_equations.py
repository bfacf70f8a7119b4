"""The normal equations of a kernel whose coefficients are polynomials of the position."""

import numpy as np

from nn2_kernels.jit import vector_kernel


@vector_kernel
def normal_matrix(grams: np.ndarray, terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum over stamps of weight × (terms ⊗ terms) ⊗ Gram matrix.

    ``grams`` is (stamp, function, function) and ``terms`` is (stamp, term). The result is indexed by
    term × functions + function.
    """
    stamps, functions, _ = grams.shape
    count = terms.shape[1]
    flat = grams.reshape(stamps, functions * functions)
    blocks = np.zeros((count, count, functions * functions))
    for s in range(stamps):
        if weights[s] == 0:
            continue
        gram = flat[s]
        for p in range(count):
            for q in range(p + 1):
                factor, block = weights[s] * terms[s, p] * terms[s, q], blocks[p, q]
                for n in range(functions * functions):
                    block[n] += factor * gram[n]
    matrix = np.empty((count * functions, count * functions))
    for p in range(count):
        for q in range(count):
            block = blocks[max(p, q), min(p, q)]
            for a in range(functions):
                for b in range(functions):
                    matrix[p * functions + a, q * functions + b] = block[a * functions + b]
    return matrix


@vector_kernel
def quadratic_forms(grams: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """vᵀ G v for each stamp."""
    stamps, functions = vectors.shape
    forms = np.zeros(stamps)
    for s in range(stamps):
        for a in range(functions):
            row = 0.0
            for b in range(functions):
                row += grams[s, a, b] * vectors[s, b]
            forms[s] += row * vectors[s, a]
    return forms
