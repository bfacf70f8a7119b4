"""Products of float32 matrices in the shapes that photometry has: a few rows that are thousands of modes long.

BLAS first copies its operands into blocks, which takes most of its time for such shapes.
"""

from typing import Any

import numpy as np

from nn2_kernels.jit import read_only, vector_kernel, vector_part
from nn2_kernels.vectors import HAS_WIDE_REGISTERS, LANES, aligned, item, load, loader, store, sum_of_lanes, zeros

_CACHED_COLUMNS = 16 * LANES
_MOST_ROWS = 48
"""Beyond so many on both sides, BLAS's blocks pay."""
_WIDE = 4 * LANES
_REGISTER = LANES if HAS_WIDE_REGISTERS else LANES // 2

_nothing, _load_wide, _nothing_wide = zeros(LANES), loader(_WIDE), zeros(_WIDE)
_load_register, _empty_register = loader(_REGISTER), zeros(_REGISTER)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``, for one matrix on the left, and one or a stack of them on the right."""
    if right.shape[-1] < LANES or not left.size:
        return np.matmul(left, right, dtype=np.float32)
    stack = read_only(right, np.float32).reshape(-1, *right.shape[-2:])
    out = aligned(len(stack) * len(left) * right.shape[-1]).reshape(len(stack), len(left), right.shape[-1])
    _product(read_only(left, np.float32), stack, out)
    return out.reshape(*right.shape[:-2], *out.shape[1:])


@vector_kernel
def _product(left: np.ndarray, stack: np.ndarray, out: np.ndarray) -> None:
    """Six rows at a time. At the edges, blocks overlap or repeat their last row."""
    (rows, inner), width, last = left.shape, stack.shape[2], len(left) - 1
    for n in range(len(stack)):
        right, result = stack[n], out[n]
        for first in range(0, width, _CACHED_COLUMNS):
            for r0 in range(0, rows, 6):
                r1, r2, r3 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last)
                r4, r5 = min(r0 + 4, last), min(r0 + 5, last)
                for start in range(first, min(first + _CACHED_COLUMNS, width), LANES):
                    x = min(start, width - LANES)
                    s0 = s1 = s2 = s3 = s4 = s5 = _nothing()
                    for k in range(inner):
                        values = load(right, k * width + x)
                        s0, s1 = s0 + item(left, r0 * inner + k) * values, s1 + item(left, r1 * inner + k) * values
                        s2, s3 = s2 + item(left, r2 * inner + k) * values, s3 + item(left, r3 * inner + k) * values
                        s4, s5 = s4 + item(left, r4 * inner + k) * values, s5 + item(left, r5 * inner + k) * values
                    for row, total in ((r0, s0), (r1, s1), (r2, s2), (r3, s3), (r4, s4), (r5, s5)):
                        store(result, row * width + x, total)


def row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right.T``, as float64. If both are one array, only half of it is computed."""
    if min(len(left), len(right)) > _MOST_ROWS and left is right:
        return (left @ right.T).astype(float)
    out = np.empty((len(left), len(right)))
    _row_products(read_only(left, np.float32), read_only(right, np.float32), left is right, out)
    return out


@vector_kernel
def _row_products(left: np.ndarray, right: np.ndarray, is_symmetric: bool, out: np.ndarray) -> None:
    """Three rows with four at a time. At the edges, blocks repeat their last row."""
    length, last_i, last_j = left.shape[1], len(left) - 1, len(right) - 1
    for i0 in range(0, len(left), 3):
        i1, i2 = min(i0 + 1, last_i), min(i0 + 2, last_i)
        for j0 in range(i0 if is_symmetric else 0, len(right), 4):
            columns = j0, min(j0 + 1, last_j), min(j0 + 2, last_j), min(j0 + 3, last_j)
            s0 = s1 = s2 = (_empty_register(), _empty_register(), _empty_register(), _empty_register())
            for x in range(0, length - _REGISTER + 1, _REGISTER):
                b0 = _load_register(right, columns[0] * length + x)
                b1 = _load_register(right, columns[1] * length + x)
                b2 = _load_register(right, columns[2] * length + x)
                b3 = _load_register(right, columns[3] * length + x)
                s0 = _added(s0, _load_register(left, i0 * length + x), b0, b1, b2, b3)
                s1 = _added(s1, _load_register(left, i1 * length + x), b0, b1, b2, b3)
                s2 = _added(s2, _load_register(left, i2 * length + x), b0, b1, b2, b3)
            for i, sums in ((i0, s0), (i1, s1), (i2, s2)):
                for n in range(4):
                    j, total = columns[n], np.float64(sum_of_lanes(sums[n]))
                    for x in range(length // _REGISTER * _REGISTER, length):
                        total += item(left, i * length + x) * item(right, j * length + x)
                    out[i, j] = total
                    if is_symmetric:
                        out[j, i] = total


@vector_part
def _added(sums: Any, a: Any, b0: Any, b1: Any, b2: Any, b3: Any) -> Any:
    return sums[0] + a * b0, sums[1] + a * b1, sums[2] + a * b2, sums[3] + a * b3


def sparse_product(starts: np.ndarray, columns: np.ndarray, factors: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The same as `product`, for a left matrix whose row i has ``factors`` in ``columns`` from ``starts[i]`` on."""
    width = right.shape[1]
    if width < _WIDE:
        return sparse_product(starts, columns, factors, np.pad(right, ((0, 0), (0, _WIDE - width))))[:, :width]
    out = np.empty((len(starts) - 1, width), np.float32)
    _sparse_product(starts, columns, read_only(factors, np.float32), read_only(right, np.float32), out)
    return out


@vector_kernel
def _sparse_product(
    starts: np.ndarray, columns: np.ndarray, factors: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    width = right.shape[1]
    for start in range(0, width, _WIDE):
        x = min(start, width - _WIDE)
        for row in range(len(out)):
            total = _nothing_wide()
            for n in range(starts[row], starts[row + 1]):
                total += item(factors, n) * _load_wide(right, columns[np.uintp(n)] * width + x)
            store(out, row * width + x, total)
