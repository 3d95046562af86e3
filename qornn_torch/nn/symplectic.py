"""Circuits with squeezers."""

import torch
from torch import Tensor, nn

from qornn_torch.compiled.functions import Call
from qornn_torch.errors import InputError
from qornn_torch.gaussian.conventions import NEPERS_TO_DB, blocks, identity_like
from qornn_torch.nn.exponential import symplectic_exp
from qornn_torch.nn.orthogonal import Orthogonal
from qornn_torch.nn.parameterization import Parameterization
from qornn_torch.tensors import Device


def polar(rotation: Tensor, squeezing: Tensor, softness: Tensor | None) -> Tensor:
    a, b = ((squeezing + squeezing.mT) / 2).unbind(-3)
    generator = blocks(a, b, b, -a)
    if softness is not None:
        # It is 1 / (2 cap)^2. Then r / (1 + softness r^2) has slope 1 at 0 and peaks at the cap,
        # so training can reach the cap and cannot pass it.
        damping = identity_like(generator) + generator @ generator * softness
        generator = torch.linalg.inv_ex(damping)[0] @ generator
    return rotation @ symplectic_exp(generator, squarings=3)


class Symplectic(Parameterization):
    """An orthogonal circuit times ``exp(Omega H)``: the polar form, which covers the whole group.

    ``Omega H = [[a, b], [b, -a]]``, where a and b are the symmetric parts of ``squeezing``. Its
    eigenvalues are plus and minus the strengths of the circuit's squeezers.
    """

    def __init__(
        self,
        modes: int,
        batch: tuple[int, ...],
        max_squeezing_db: float | None,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.cap = None if max_squeezing_db is None else max_squeezing_db / NEPERS_TO_DB
        self.rotation = Orthogonal(modes, batch, device, dtype)
        self.squeezing = nn.Parameter(torch.empty_like(self.rotation.base))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        self.rotation.reset_parameters()
        # More than a little, and the loop amplifies without end.
        nn.init.normal_(self.squeezing, std=0.02 / self.squeezing.shape[-1])

    @torch.no_grad()
    def recap(self, max_squeezing_db: float | None) -> None:
        """Change the cap and keep the circuit."""
        cap = None if max_squeezing_db is None else max_squeezing_db / NEPERS_TO_DB
        if cap != self.cap:
            self._assign(self(), cap)

    def assign(self, matrix: Tensor) -> None:
        self._assign(matrix, self.cap)

    @torch.no_grad()
    def _assign(self, matrix: Tensor, cap: float | None) -> None:
        left, stretches, right = torch.linalg.svd(matrix)
        n = matrix.shape[-1] // 2
        # The large singular values are the accurate ones, and the small ones their inverses.
        strengths = stretches[..., :n].log().clamp(min=0)
        if cap is not None:
            if strengths.max() > cap + 1e-6:
                raise InputError(
                    f"The matrix needs {NEPERS_TO_DB * strengths.max():.4g} dB of squeezing, "
                    f"but max_squeezing_db is {NEPERS_TO_DB * cap:.4g}."
                )
            strengths = strengths / (1 + (1 - (strengths / cap) ** 2).clamp(min=0).sqrt()) * 2
        half = right[..., :n, :].mT * strengths.unsqueeze(-2) @ right[..., :n, :]
        a, b = half[..., :n, :n] - half[..., n:, n:], half[..., :n, n:] + half[..., n:, :n]
        self.squeezing.copy_(torch.stack([a, b], dim=-3))
        self.rotation.assign(left @ right)
        self.cap = cap

    def matrix_call(self) -> Call:
        softness = self.cap and self.squeezing.new_tensor(1 / (2 * self.cap) ** 2)
        return Call(polar, (2, 3, 0), (self.rotation.as_argument(), self.squeezing, softness))
