"""Sparing Python's garbage collector work that can find no garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused_collector() -> Iterator[None]:
    """For code that only piles up objects: a pass over torch's takes a tenth of a second."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def lasting_imports() -> Iterator[None]:
    """For the start of a process: what is imported here is never looked at again, even at exit."""
    with paused_collector():
        yield
        gc.freeze()
