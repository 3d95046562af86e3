"""The numeric variables of a ``.mat`` file."""

import math
import zlib
from pathlib import Path

import numpy as np

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.files.columns import Column

_USUAL_NAMES = ("h", "taps", "response", "impulse_response", "ir")


def read_matlab(path: Path) -> np.ndarray | list[Column]:
    """Its one array, or the one with a usual name; or vectors of one length as named columns."""
    from scipy import io

    try:
        with path.open("rb") as file:
            sizes = {
                name: math.prod(shape)
                for name, shape, kind in io.whosmat(file)
                if kind in ("double", "single") or "int" in kind
            }
            names = [name for name, size in sizes.items() if size > 1] or list(sizes)
            names = [name for name in names if name.lower() in _USUAL_NAMES] or names
            total = sum(sizes[name] for name in names)
            limits.require_count(f"The size of {path}", total, 0, 4 * limits.MAX_MODES**2)
            file.seek(0)
            variables = io.loadmat(file, variable_names=names) if names else {}
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(
            f"{path} has MATLAB's format 7.3. Save it with the option '-v7'."
        ) from None
    except (ValueError, TypeError, IndexError, OSError, zlib.error, io.matlab.MatReadError):
        raise InputError(f"{path} is damaged, or is no MATLAB file.") from None
    if len(names) == 1:
        return variables[names[0]]
    if len({sizes[name] for name in names}) != 1:
        raise InputError(
            f"{path} is ambiguous: it holds {', '.join(names) or 'no numeric array'}. "
            "Save the response alone, or name it h."
        )
    return [Column(n, variables[n].ravel(), np.iscomplexobj(variables[n])) for n in names]
