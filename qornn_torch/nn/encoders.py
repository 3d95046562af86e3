"""From classical features ``(..., features)`` to states with batch shape ``(...)``."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor, nn

from qornn_torch.errors import ShapeError
from qornn_torch.gaussian.gates import squeezer
from qornn_torch.gaussian.state import GaussianState, product_over_last_axis
from qornn_torch.limits import require_count, require_number
from qornn_torch.nn.configured import Configured
from qornn_torch.precision import full_precision
from qornn_torch.tensors import Device, TensorLike, following, plain_number


class Encoder(Configured, ABC):
    """A trainable linear map from ``features`` numbers to the settings of ``modes`` sources."""

    def __init__(
        self,
        features: int,
        modes: int,
        settings_per_mode: int,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        features, modes = require_count("features", features, 1), require_count("modes", modes, 1)
        self.features, self.modes = features, modes
        self.linear = nn.Linear(features, settings_per_mode * modes, device=device, dtype=dtype)

    def reset_parameters(self) -> None:
        self.linear.reset_parameters()

    @full_precision
    def forward(self, features: TensorLike) -> GaussianState:
        features = following(features, self.linear.weight)
        if features.shape[-1:] != (self.features,):
            raise ShapeError(
                f"The input has shape {tuple(features.shape)}, "
                f"but this encoder takes (..., {self.features})."
            )
        if features.dtype in (torch.float16, torch.bfloat16):  # From a layer under autocast.
            features = features.to(self.linear.weight.dtype)
        return self.prepare(self.linear(features))

    @abstractmethod
    def prepare(self, settings: Tensor) -> GaussianState:
        """The states that the sources give at ``settings``."""


class DisplacementEncoder(Encoder):
    """Coherent states whose quadrature means are linear in the features.

    A trained linear map takes ``(..., features)`` to the x and p of ``modes`` modes.
    """

    def __init__(
        self, features: int, modes: int, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(features, modes, 2, device, dtype)

    def prepare(self, settings: Tensor) -> GaussianState:
        return GaussianState(torch.diag_embed(torch.ones_like(settings)), settings)


class SqueezingEncoder(Encoder):
    """Squeezed vacua of strength ``max_squeezing * tanh(linear(features))``; positive narrows x.

    The linear map is trained, and gives one r for each of ``modes`` modes. ``max_squeezing`` is an
    r, not dB.
    """

    defaults: ClassVar = {"max_squeezing": 1}
    binding = ("max_squeezing",)

    def __init__(
        self,
        features: int,
        modes: int,
        *,
        max_squeezing: float = 1.0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(features, modes, 1, device, dtype)
        self.max_squeezing = require_number("max_squeezing", max_squeezing, 0)
        self.constructed()

    def prepare(self, settings: Tensor) -> GaussianState:
        r = self.max_squeezing * settings.tanh()
        variances = torch.cat([-2 * r, 2 * r], dim=-1).exp()
        return GaussianState(torch.diag_embed(variances), torch.zeros_like(variances))

    def extra_repr(self) -> str:
        return f"max_squeezing={self.max_squeezing}"


class PhaseEncoder(Encoder):
    """A fixed probe, ``squeezing`` in x and ``amplitude`` along x, turned by a linear phase.

    A trained linear map of the features gives one phase for each of ``modes`` modes. ``amplitude``
    is the coherent amplitude alpha, and ``squeezing`` is an r, not dB.
    """

    defaults: ClassVar = {"amplitude": 1, "squeezing": 0}

    def __init__(
        self,
        features: int,
        modes: int,
        *,
        amplitude: float = 1.0,
        squeezing: float = 0.0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(features, modes, 1, device, dtype)
        self.amplitude = plain_number(amplitude)
        self.squeezing = plain_number(squeezing)
        self.constructed()

    def prepare(self, settings: Tensor) -> GaussianState:
        cov = squeezer(torch.full_like(settings, 2 * self.squeezing), 2 * settings)
        mean = 2 * self.amplitude * torch.stack([settings.cos(), settings.sin()], dim=-1)
        return product_over_last_axis(GaussianState(cov, mean))

    def extra_repr(self) -> str:
        return f"amplitude={self.amplitude}, squeezing={self.squeezing}"
