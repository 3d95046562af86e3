"""Circuits of beam splitters and phase shifters."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from qornn_torch.compiled.functions import Call
from qornn_torch.gaussian.conventions import complex_form, identity_like, real_form
from qornn_torch.gaussian.gates import haar_unitary
from qornn_torch.nn.parameterization import Parameterization
from qornn_torch.tensors import Device


def cayley(weight: Tensor, base: Tensor) -> Tensor:
    weight, modes = weight / 4, weight.shape[-1]
    half_x = real_form(weight - weight.mT, weight + weight.mT)
    base = real_form(*base.unbind(-3))
    # The first columns hold the whole unitary.
    inverse = torch.linalg.inv_ex(identity_like(half_x) - half_x)[0][..., :modes]
    return real_form(*(2 * base @ inverse - base[..., :modes]).chunk(2, dim=-2))


class Orthogonal(Parameterization):
    """The real form of the unitary ``base @ Cayley(X)``, with X skew-Hermitian.

    The antisymmetric part of ``weight`` is the real part of X, and its symmetric part the
    imaginary one. ``base`` holds the real and imaginary parts of a fixed Haar-random unitary.
    """

    base: Tensor

    def __init__(
        self, modes: int, batch: tuple[int, ...], device: Device, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(*batch, modes, modes, device=device, dtype=dtype))
        # Cayley never reaches eigenvalue -1, which a SWAP has; the base point does.
        self.register_buffer("base", self.weight.new_empty(*batch, 2, modes, modes))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        *batch, _, modes = self.weight.shape
        self._center_on(haar_unitary(modes, batch, dtype=self.base.dtype, device=self.base.device))

    def assign(self, matrix: Tensor) -> None:
        """Become the orthogonal symplectic ``matrix``."""
        self._center_on(complex_form(matrix))
        self._restore_unitarity()

    def matrix_call(self) -> Call:
        return Call(cayley, (2, 3), (self.weight, self.base))

    @torch.no_grad()
    def _center_on(self, unitary: Tensor) -> None:
        self.weight.zero_()
        self.base.copy_(torch.stack([unitary.real, unitary.imag], dim=-3))

    @torch.no_grad()
    def _restore_unitarity(self) -> None:
        """A base that has been through float32 is unitary to 1e-7 only; float64 needs better."""
        if self.base.dtype != torch.float64 or self.base.is_meta:
            return
        unitary = torch.complex(*self.base.unbind(-3))
        for _ in range(3):  # Newton-Schulz steps, each of which squares the defect.
            defect = unitary.mH @ unitary - identity_like(unitary)
            rounded = defect.abs().amax((-2, -1), keepdim=True) > 1e-13
            unitary = torch.where(rounded, unitary - unitary @ defect / 2, unitary)
        self.base.copy_(torch.stack([unitary.real, unitary.imag], dim=-3))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        dtype = self.base.dtype
        super()._apply(fn, recurse)
        if self.base.dtype != dtype:
            self._restore_unitarity()
        return self

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._restore_unitarity()
