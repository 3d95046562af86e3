"""Weights to unitary, unitary to impulse response, response to fidelity; and each one backward.

A one-mode covariance is written ``[[a + u, v], [v, a - u]]``. A passive filter with the complex
impulse response h convolves ``a - 1`` with ``|h|^2`` and ``u + iv`` with ``h^2``.
"""

import numpy as np
from numpy.typing import NDArray

from qornn_torch.nn.compiled.lanes import LANES, Array, adjoint, invert, kernel, multiply


@kernel
def cayley(weight: Array, base: Array) -> tuple[Array, Array, Array]:
    """``Orthogonal.forward`` in complex form, and the two factors that its derivative needs."""
    size = len(base)
    inverse = np.empty_like(base)
    for i in range(size):
        for j in range(size):
            for lane in range(LANES):
                ahead, behind = weight[i, j, lane] / 4, weight[j, i, lane] / 4
                inverse[i, j, 0, lane] = (i == j) - ahead + behind
                inverse[i, j, 1, lane] = -ahead - behind
    invert(inverse)
    half = multiply(base, inverse)
    unitary = np.empty_like(base)
    for index in range(base.size):  # As an array expression, this takes 30 s to compile.
        unitary.flat[index] = 2 * half.flat[index] - base.flat[index]
    return unitary, half, inverse


@kernel
def cayley_backward(grad: Array, half: Array, inverse: Array) -> Array:
    size = len(grad)
    by_x = multiply(multiply(adjoint(half), grad), adjoint(inverse))
    by_weight = np.empty((size, size, LANES))
    for i in range(size):
        for j in range(size):
            for lane in range(LANES):
                real = by_x[i, j, 0, lane] - by_x[j, i, 0, lane]
                by_weight[i, j, lane] = (real + by_x[i, j, 1, lane] + by_x[j, i, 1, lane]) / 2
    return by_weight


@kernel
def respond(unitary: Array, drive: Array, amplitude: float) -> tuple[Array, Array]:
    """The amplitudes that enter and that leave the circuit at each step; mode 0 is I/O."""
    steps, size = len(drive), len(unitary)
    entering = np.zeros((steps, size, 2, LANES))
    leaving = np.zeros((steps, size, 2, LANES))
    for t in range(steps):
        for part in range(2):
            for lane in range(LANES):
                entering[t, 0, part, lane] = drive[t, part, lane]
            for j in range(1, size if t else 0):
                for lane in range(LANES):
                    entering[t, j, part, lane] = amplitude * leaving[t - 1, j, part, lane]
        for i in range(size):
            for j in range(size):
                for lane in range(LANES):
                    a, b = unitary[i, j, 0, lane], unitary[i, j, 1, lane]
                    c, d = entering[t, j, 0, lane], entering[t, j, 1, lane]
                    leaving[t, i, 0, lane] += a * c - b * d
                    leaving[t, i, 1, lane] += a * d + b * c
    return entering, leaving


@kernel
def respond_backward(
    grad: Array, unitary: Array, entering: Array, leaving: Array, amplitude: float
) -> Array:
    """From the gradient by the ``taps`` to that by the unitary."""
    size = len(unitary)
    by_unitary = np.zeros_like(unitary)
    by_leaving, by_entering = np.zeros((size, 2, LANES)), np.zeros((size, 2, LANES))
    for t in range(len(entering) - 1, -1, -1):
        for j in range(1, size):
            for part in range(2):
                for lane in range(LANES):
                    by_leaving[j, part, lane] = amplitude * by_entering[j, part, lane]
                    by_entering[j, part, lane] = 0.0
        for lane in range(LANES):
            x, y = leaving[t, 0, 0, lane], leaving[t, 0, 1, lane]
            by_a, by_u, by_v = grad[t, 0, lane], grad[t, 1, lane], grad[t, 2, lane]
            by_leaving[0, 0, lane] = 2 * (x * (by_a + by_u) + y * by_v)
            by_leaving[0, 1, lane] = 2 * (y * (by_a - by_u) + x * by_v)
        for i in range(size):
            for j in range(size):
                for lane in range(LANES):
                    g, h = by_leaving[i, 0, lane], by_leaving[i, 1, lane]
                    a, b = unitary[i, j, 0, lane], unitary[i, j, 1, lane]
                    c, d = entering[t, j, 0, lane], entering[t, j, 1, lane]
                    by_unitary[i, j, 0, lane] += g * c + h * d
                    by_unitary[i, j, 1, lane] += h * c - g * d
                    by_entering[j, 0, lane] += a * g + b * h
                    by_entering[j, 1, lane] += a * h - b * g
    return by_unitary


@kernel
def taps(leaving: Array) -> Array:
    """``|h|^2`` and the real and imaginary parts of ``h^2``."""
    result = np.empty((len(leaving), 3, LANES))
    for t in range(len(leaving)):
        for lane in range(LANES):
            x, y = leaving[t, 0, 0, lane], leaving[t, 0, 1, lane]
            result[t, 0, lane] = x * x + y * y
            result[t, 1, lane] = x * x - y * y
            result[t, 2, lane] = 2 * x * y
    return result


@kernel
def mean_fidelity(
    filters: Array, series: Array, delay: NDArray[np.int64], warmup: int, margin: float, grad: Array
) -> Array:
    """Each lane's mean fidelity of output t with input ``t - delay``, over ``series`` of (a, u, v).

    The gradient by the ``taps`` is added to ``grad``, unless that is empty.
    """
    count, steps, _ = series.shape
    total, weight = np.zeros(LANES), np.empty(LANES)
    output, target, slope = np.empty((3, LANES)), np.empty((3, LANES)), np.empty((3, LANES))
    for lane in range(LANES):
        weight[lane] = 1 / (count * (steps - max(warmup, delay[lane])))
    for n in range(count):
        for t in range(warmup, steps):
            for lane in range(LANES):
                output[0, lane], output[1, lane], output[2, lane] = 1.0, 0.0, 0.0
                for part in range(3):
                    target[part, lane] = series[n, max(t - delay[lane], 0), part]
            for k in range(t + 1):
                a, u, v = series[n, t - k, 0] - 1, series[n, t - k, 1], series[n, t - k, 2]
                for lane in range(LANES):
                    output[0, lane] += filters[k, 0, lane] * a
                    output[1, lane] += filters[k, 1, lane] * u - filters[k, 2, lane] * v
                    output[2, lane] += filters[k, 1, lane] * v + filters[k, 2, lane] * u
            for lane in range(LANES):
                value, by_a, by_u, by_v = _fidelity(
                    (output[0, lane], output[1, lane], output[2, lane]),
                    (target[0, lane], target[1, lane], target[2, lane]),
                    margin,
                )
                share = weight[lane] if t >= delay[lane] else 0.0
                total[lane] += share * value
                slope[0, lane], slope[1, lane] = share * by_a, share * by_u
                slope[2, lane] = share * by_v
            for k in range(min(t + 1, len(grad))):
                a, u, v = series[n, t - k, 0] - 1, series[n, t - k, 1], series[n, t - k, 2]
                for lane in range(LANES):
                    grad[k, 0, lane] += slope[0, lane] * a
                    grad[k, 1, lane] += slope[1, lane] * u + slope[2, lane] * v
                    grad[k, 2, lane] += slope[2, lane] * u - slope[1, lane] * v
    return total


@kernel
def _fidelity(
    state: tuple[float, float, float], target: tuple[float, float, float], margin: float
) -> tuple[float, float, float, float]:
    """The one-mode formula of ``gaussian.overlap``, and its derivatives by the state's a, u, v."""
    a, u, v = state
    b, x, y = target
    impurity_a, impurity_b = a * a - u * u - v * v - 1, b * b - x * x - y * y - 1
    mixed = (impurity_a > margin * a * a) & (impurity_b > margin * b * b)
    inverse = 1 / ((a + b) ** 2 - (u + x) ** 2 - (v + y) ** 2)
    product = impurity_a * impurity_b if mixed else 0.0
    small, large = np.sqrt(product), np.sqrt(product + 1 / inverse)
    value = 2 * (large + small) * inverse
    by_sum = 2 * (1 / large - value) * inverse
    by_own = value * impurity_b / (large * small) if mixed else 0.0
    return (
        value,
        by_sum * (a + b) + by_own * a,
        -by_sum * (u + x) - by_own * u,
        -by_sum * (v + y) - by_own * v,
    )
