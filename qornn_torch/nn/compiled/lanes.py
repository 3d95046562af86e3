"""Small complex matrices, many side by side: axes (row, column, real or imaginary, lane)."""

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

LANES = 32

# No "nnan": a member that diverges must stay NaN.
OPTIONS = {"cache": True, "fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
kernel = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)


@kernel
def multiply(left: Array, right: Array) -> Array:
    result = np.zeros((left.shape[0], right.shape[1], 2, LANES))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1]):
                for lane in range(LANES):
                    a, b = left[i, k, 0, lane], left[i, k, 1, lane]
                    c, d = right[k, j, 0, lane], right[k, j, 1, lane]
                    result[i, j, 0, lane] += a * c - b * d
                    result[i, j, 1, lane] += a * d + b * c
    return result


@kernel
def adjoint(matrix: Array) -> Array:
    result = np.empty((matrix.shape[1], matrix.shape[0], 2, LANES))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            for lane in range(LANES):
                result[j, i, 0, lane] = matrix[i, j, 0, lane]
                result[j, i, 1, lane] = -matrix[i, j, 1, lane]
    return result


@kernel
def invert(matrix: Array) -> None:
    """Gauss-Jordan in place. It doesn't pivot, so the Hermitian part must be positive definite."""
    size = matrix.shape[0]
    factor = np.empty((2, LANES))
    for pivot in range(size):
        for lane in range(LANES):
            a, b = matrix[pivot, pivot, 0, lane], matrix[pivot, pivot, 1, lane]
            factor[0, lane], factor[1, lane] = a / (a * a + b * b), -b / (a * a + b * b)
            matrix[pivot, pivot, 0, lane], matrix[pivot, pivot, 1, lane] = 1.0, 0.0
        for j in range(size):
            for lane in range(LANES):
                a, b = matrix[pivot, j, 0, lane], matrix[pivot, j, 1, lane]
                matrix[pivot, j, 0, lane] = a * factor[0, lane] - b * factor[1, lane]
                matrix[pivot, j, 1, lane] = a * factor[1, lane] + b * factor[0, lane]
        for i in range(size):
            if i == pivot:
                continue
            for part in range(2):
                for lane in range(LANES):
                    factor[part, lane] = matrix[i, pivot, part, lane]
                    matrix[i, pivot, part, lane] = 0.0
            for j in range(size):
                for lane in range(LANES):
                    a, b = matrix[pivot, j, 0, lane], matrix[pivot, j, 1, lane]
                    matrix[i, j, 0, lane] -= a * factor[0, lane] - b * factor[1, lane]
                    matrix[i, j, 1, lane] -= a * factor[1, lane] + b * factor[0, lane]
