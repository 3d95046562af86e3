"""Importing Strawberry Fields 0.23 beside a current SciPy and setuptools."""

import importlib
import importlib.util
import sys
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import Any


def import_strawberryfields() -> ModuleType:
    """Import Strawberry Fields, which is the extra ``borealis``, and give the module.

    Its last release imports two names that SciPy and setuptools have dropped. They get stand-ins,
    which last for the import alone.
    """
    found = importlib.util.find_spec("strawberryfields")
    if found is None or found.origin is None:
        raise ImportError("This needs Strawberry Fields: install qornn-torch's extra 'borealis'.")
    from scipy import integrate

    home = Path(found.origin).parent

    def simps(y: Any, x: Any = None, **options: Any) -> Any:
        return integrate.simpson(y, x=x, **options)

    with ExitStack() as undo:
        if not hasattr(integrate, "simps"):
            integrate.simps = simps
            undo.callback(delattr, integrate, "simps")
        if "pkg_resources" not in sys.modules:
            resources: Any = ModuleType("pkg_resources")
            resources.resource_filename = lambda _, name: str(home / name)
            sys.modules["pkg_resources"] = resources
            undo.callback(sys.modules.pop, "pkg_resources")
        return importlib.import_module("strawberryfields")
