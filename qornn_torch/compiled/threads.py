"""Calling a C function on several threads at once."""

import ctypes
import functools
import os
import threading
from typing import Any

import torch

_FIRST_PROCESS = os.getpid()  # After a fork, OpenMP would wait for threads that are gone.


def on_threads(function: Any, argument: int, count: int) -> None:
    """On torch's own threads, which would otherwise spin on the cores that ours need."""
    if count == 1:
        function(argument)
    elif os.getpid() == _FIRST_PROCESS and (parallel := _torchs_openmp()):
        parallel(function, ctypes.c_void_p(argument), count, 0)
    else:
        helpers = [threading.Thread(target=function, args=[argument]) for _ in range(count - 1)]
        try:
            for helper in helpers:
                helper.start()
            function(argument)
        finally:
            _outlast(helpers)


@functools.cache
def _torchs_openmp() -> Any:
    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None


def _outlast(helpers: list[threading.Thread]) -> None:
    """Wait for the threads even after Ctrl-C, because they write to the caller's arrays."""
    try:
        for helper in helpers:
            if helper.ident is not None:
                helper.join()
    except KeyboardInterrupt:
        _outlast(helpers)
        raise
