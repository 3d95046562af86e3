"""What the folder of a fit says to those who use its device."""

import warnings
from pathlib import Path

from qornn_torch import limits
from qornn_torch.errors import InputWarning
from qornn_torch.files.stored.documents import read_document

FORMAT = 2
FILE_NAME = "result.json"


def alternative_name(number: int) -> str:
    return f"alternative-{number}.yaml"


def alternatives_in(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.glob("alternative-*.yaml"))


def warn_of_doubts(folder: Path, is_chosen: bool = False) -> None:
    """Say so if ``folder`` holds a fit that has failed, or that leaves its device open."""
    if not (folder / FILE_NAME).is_file():
        return
    result, doubts = read_document(folder / FILE_NAME, limits.MAX_SETUP_BYTES), []
    if result.get("task") != "fit":
        return
    if result.get("outcome") == "fails":
        doubts.append("did not explain its data, so the device and its errors can't be trusted.")
    if names := result.get("undetermined"):
        doubts.append(f"could not determine {', '.join(map(str, names))}.")
    if not is_chosen and (count := len(result.get("alternatives") or ())):
        others = ", ".join(str(folder / alternative_name(n + 1)) for n in range(count))
        doubts.append(
            f"has {count + 1} solutions that fit as well, and this is the first. They may need "
            f"different decoders. To choose another, give its file as the channel: {others}"
        )
    for doubt in doubts:
        warnings.warn(f"The fit in {folder} {doubt}", InputWarning, stacklevel=2)
