"""Keeping the physics out of mixed precision."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

_P = ParamSpec("_P")
_R = TypeVar("_R")


def full_precision(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run without autocast: a 16-bit product breaks the uncertainty relation by a percent."""

    @functools.wraps(function)
    def without_autocast(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for device_type in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device_type):
                with torch.autocast(device_type, enabled=False):
                    return without_autocast(*args, **kwargs)
        return function(*args, **kwargs)

    return without_autocast
