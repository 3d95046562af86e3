"""A memory that is worked out when it is first looked at, since most calls throw it away."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from qornn_torch.gaussian.state import GaussianState


class _Deferred(GaussianState):
    _compute: Callable[[], GaussianState]

    def __new__(cls, cov: Tensor, mean: Tensor) -> Any:
        return GaussianState(cov, mean)  # For all that rebuilds a named tuple from its type.

    @classmethod
    def _make(cls, parts: Any) -> Any:  # type: ignore[override]
        return GaussianState(*parts)

    @functools.cached_property
    def _state(self) -> GaussianState:
        return self._compute()

    cov = property(lambda self: self._state.cov)
    mean = property(lambda self: self._state.mean)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self._state)

    def __getitem__(self, index: Any) -> Any:
        return self._state[index]

    def __add__(self, other: Any) -> Any:
        return tuple(self) + tuple(other)

    def __radd__(self, other: Any) -> Any:
        return tuple(other) + tuple(self)

    def __reduce__(self) -> Any:
        return GaussianState, tuple(self)


def deferred(compute: Callable[[], GaussianState]) -> GaussianState:
    """``compute`` runs later, with gradients as they are now. What it reads must not change."""
    has_gradients, is_inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    def later() -> GaussianState:
        without_autocast = torch.autocast("cpu", enabled=False)
        with (
            torch.inference_mode(is_inference),
            torch.set_grad_enabled(has_gradients),
            without_autocast,
        ):
            return compute()

    state: Any = tuple.__new__(_Deferred, (None, None))
    state._compute = later
    return state
