"""The device's calibration certificate."""

import ast
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.files.reading import PathLike, read_text
from qornn_torch.hardware.borealis.device import DELAYS, DETECTORS

Certificate = Mapping[str, Any]

# Figures from the calibration of 2023-01-03, as recorded by Aaron Goldberg
# (github.com/AaronGoldberg9/QCS_Borealis_public), with all detectors at their average.
TYPICAL: Certificate = {
    "loop_phases": [-0.707, 0.09, -3.007],
    "common_efficiency": 0.385,
    "loop_efficiencies": [0.885, 0.837, 0.711],
    "relative_channel_efficiencies": [0.951] * DETECTORS,
}

_SHAPES = {
    "loop_phases": (len(DELAYS),),
    "common_efficiency": (),
    "loop_efficiencies": (len(DELAYS),),
    "relative_channel_efficiencies": (DETECTORS,),
}
_NUMPY_WRAPPER = re.compile(r"\b(?:np\.|numpy\.)?(?:float64|float32|int64|array)\(")


def load_certificate(path: PathLike) -> dict[str, Any]:
    """Read a certificate that was saved as JSON or as a printed Python dict."""
    text = read_text(path, limits.MAX_SETTINGS_BYTES)
    if "{" not in text:
        raise InputError(f"{path} is no certificate: it holds neither JSON nor a printed dict.")
    # What stands around the braces is a prompt or a title.
    text = text[text.find("{") : text.rfind("}") + 1].replace("\xa0", " ")
    try:
        try:
            content = json.loads(text)
        except ValueError:
            content = ast.literal_eval(_NUMPY_WRAPPER.sub("(", text))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        raise InputError(
            f"{path} is no certificate: it is neither JSON nor a printed dict of plain values."
        ) from None
    return checked(content, str(path))


def checked(certificate: Certificate, name: str = "The certificate") -> dict[str, Any]:
    """The certificate with its keys in snake case, and the entries that the model uses verified."""
    if not isinstance(certificate, Mapping):
        raise InputError(f"{name} must be a dict, but is a {type(certificate).__name__}.")
    entries = {
        re.sub(r"(?<=[a-z])(?=[A-Z])|[ -]", "_", str(key).strip()).lower(): value
        for key, value in certificate.items()
    }
    if str(entries.get("target", "borealis")).strip().lower() != "borealis":
        raise InputError(f"{name} is for the device {entries['target']!r}, not for Borealis.")
    for key, shape in _SHAPES.items():
        if key not in entries:
            raise InputError(f"{name} lacks {key}.")
        try:
            values = np.asarray(entries[key], dtype=float)
        except (ValueError, TypeError):
            values = np.array(np.nan)
        if values.shape != shape or not np.isfinite(values).all():
            wanted = f"{shape[0]} numbers" if shape else "a number"
            raise InputError(f"{name} has {key} = {entries[key]!r:.80}, but it must be {wanted}.")
        if key != "loop_phases" and not ((values >= 0) & (values <= 1)).all():
            raise InputError(f"{name} has {key} = {values.tolist()}, but efficiencies are 0 to 1.")
        entries[key] = values.tolist()
    return entries
