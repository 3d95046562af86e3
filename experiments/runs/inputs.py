"""A run's own copies of its input files, so that its folder stands alone."""

import copy
import filecmp
import os
import shutil
from pathlib import Path
from typing import Any

from qornn_torch.errors import InputError
from qornn_torch.experiments.runs import folder as run_folder
from qornn_torch.experiments.runs import options
from qornn_torch.files.stored import circuit_index, circuits, fits, setups
from qornn_torch.files.stored.channels import fit_folder
from qornn_torch.files.writing import atomic_file
from qornn_torch.training.checkpoints import INPUTS, kept_input

_OF_A_CIRCUIT = (circuits.FILE_NAME, setups.FILE_NAME)
_OF_A_RUN = (*_OF_A_CIRCUIT, run_folder.CHECKPOINT, run_folder.RESULT)
_BESIDE = "../"


def parts_of(path: Path) -> list[str]:
    """What a task may read of a run folder. A file is its own part, with the empty name.

    With one solution of a fit go the fit's result, for its doubts and its carrier, and the others.
    """
    if path.is_file() and fit_folder(path):
        beside = [fits.FILE_NAME, *fits.alternatives_in(path.parent)]
        return ["", *(_BESIDE + name for name in beside if name != path.name)]
    names = list(_OF_A_RUN)
    if index := circuit_index.read_index(path):
        names.append(circuit_index.FILE_NAME)
        for place in dict.fromkeys(index.folders.values()):
            names += [f"{circuit_index.FOLDER}/{place}/{name}" for name in _OF_A_CIRCUIT]
    parts = [name for name in names if (path / name).is_file()]
    return parts + fits.alternatives_in(path) if parts else [""]


def part_of(path: Path, name: str) -> Path:
    return path.with_name(name.removeprefix(_BESIDE)) if name.startswith(_BESIDE) else path / name


def kept(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """``settings`` with each input's place in ``folder``. A run that has not begun copies them."""
    settings, is_new = copy.deepcopy(settings), not (folder / run_folder.CONFIG).exists()
    for name, value in options.flatten(settings).items():
        if (source := options.file_of(name, value)) is None:
            continue
        place = kept_input(name, source)
        for part in parts_of(Path(source)) if is_new else ():
            original, own = part_of(Path(source), part), part_of(folder / place, part)
            with original.open("rb") as old, atomic_file(own) as new:
                shutil.copyfileobj(old, new)
        if (folder / place).exists():
            section, _, key = name.rpartition(".")
            (settings[section] if section else settings)[key] = place.as_posix()
    return settings


def is_copy(saved: Any, given: Any, folder: Path) -> bool:
    """Whether the run in ``folder`` keeps ``saved`` as its copy of ``given``, which may be gone."""
    if not (isinstance(saved, str) and isinstance(given, str)):
        return False
    own, other = Path(saved), Path(os.path.expanduser(given))
    if not own.is_relative_to((folder / INPUTS).absolute()):
        return False
    if not os.path.exists(other):
        return own.name == other.name
    pairs = [(own / part, other / part) for part in parts_of(own) if not part.startswith(_BESIDE)]
    if not all(new.is_file() and filecmp.cmp(old, new, shallow=False) for old, new in pairs):
        raise InputError(
            f"{folder} was started with other content than {other} has now, and can't resume "
            "with it. Leave that option out, and the run uses its own copy."
        )
    return True
