"""The smooth curve that multiplies a response. It is solved for, so the search never sees it."""

from typing import NamedTuple

import torch
from torch import Tensor

_REFINEMENTS = 2


class Points(NamedTuple):
    """``shapes`` has the response of each member of an ensemble."""

    x: Tensor
    data: Tensor
    weights: Tensor
    shapes: Tensor


class Baseline:
    """A polynomial between two frequencies, or with ``in_db`` the exponential of one.

    One without a ``phase_slope`` leaves that to a fitted delay, which it would otherwise mimic.
    """

    def __init__(
        self, degree: int, ends: tuple[float, float], in_db: bool, phase_slope: bool
    ) -> None:
        self.degree, self._ends, self.in_db = degree, ends, in_db
        self.has_phase_slope = phase_slope or not degree

    def unknowns(self, is_complex: bool) -> int:
        return (1 + is_complex) * (self.degree + 1) - (not self.has_phase_slope)

    def fitted(self, curves: list[Points]) -> list[Tensor]:
        """Each curve's shapes times the one baseline that brings all closest to their data."""
        x, data, weights, shapes = (torch.cat(each, -1) for each in zip(*curves, strict=True))
        low, high = self._ends
        scaled = (2 * x[:, None] - high - low) / (high - low)
        basis = torch.special.legendre_polynomial_p(scaled, torch.arange(self.degree + 1))
        shapes = shapes / shapes.abs().amax(-1, keepdim=True)
        solve = self._exponential if self.in_db else self._polynomial
        model = solve(basis.to(data), data, weights, shapes)
        return list(model.split([len(curve.x) for curve in curves], -1))

    def _polynomial(self, basis: Tensor, data: Tensor, weights: Tensor, shapes: Tensor) -> Tensor:
        factors = _solved(basis, weights * (shapes.conj() * shapes), weights * shapes.conj() * data)
        if self.has_phase_slope:
            return shapes * (factors @ basis.T)
        shapes = shapes * factors[:, :1].sgn()
        basis = torch.cat([basis, 1j * basis[:, :1], 1j * basis[:, 2:]], -1)
        factors = _solved(basis, weights * shapes.abs() ** 2, weights * shapes.conj() * data, True)
        return shapes * (factors @ basis.T)

    def _exponential(self, basis: Tensor, data: Tensor, weights: Tensor, shapes: Tensor) -> Tensor:
        """From a fit to the logarithms, by Gauss-Newton steps."""
        trust = weights * (data.clamp(min=0) * shapes) ** 2
        logs = (data.clamp(min=1e-300) / shapes.clamp(min=1e-300)).log().clamp(-700, 700)
        model = shapes * (_solved(basis, trust, trust * logs) @ basis.T).exp()
        for _ in range(_REFINEMENTS):
            step = _solved(basis, weights * model**2, weights * model * (data - model)) @ basis.T
            model = model * step.clamp(-2, 2).exp()
        return model


def _solved(basis: Tensor, squares: Tensor, products: Tensor, is_real: bool = False) -> Tensor:
    """The normal equations, from each point's weighted model times itself and the data."""
    pairs = (basis.conj()[:, :, None] * basis[:, None]).flatten(1)
    matrix = (squares.to(pairs) @ pairs).unflatten(-1, (basis.shape[1], -1))
    right = products @ basis.conj()
    matrix, right = (matrix.real, right.real) if is_real else (matrix, right)
    return torch.linalg.solve_ex(matrix, right[..., None])[0][..., 0].to(basis)
