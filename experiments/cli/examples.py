"""``qornn examples``."""

from collections.abc import Sequence
from pathlib import Path

from qornn_torch import errors
from qornn_torch.experiments.cli.parser import Parser
from qornn_torch.files.writing import atomic_file

_FOLDERS = ("configs", "examples")
# What wandb's agent runs for the sweeps in configs/.
_PROGRAM = '''"""``python train.py ARGS`` is the same as ``qornn ARGS``."""

from qornn_torch.experiments.cli import main

if __name__ == "__main__":
    main()
'''


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        prog="qornn examples",
        description="Copy configs/, examples/ and train.py into a folder. No file is replaced.",
    )
    parser.add_argument("folder", type=Path, help="such as . for this one")
    folder = parser.parse(arguments).folder.expanduser()

    files = _shipped()
    taken = [name for name in files if (folder / name).exists()]
    if changed := [name for name in taken if (folder / name).read_bytes() != files[name]]:
        raise errors.InputError(
            f"{folder / changed[0]} exists with other content, so nothing was copied. "
            "Choose another folder."
        )
    for name in files.keys() - set(taken):
        with atomic_file(folder / name) as file:
            file.write(files[name])
    print(f"configs/, examples/ and train.py are in {folder.absolute()}.")


def _shipped() -> dict[Path, bytes]:
    package = Path(errors.__file__).resolve().parent
    home = package / "shipped" if (package / "shipped").is_dir() else package.parent  # A checkout.
    paths = (path for name in _FOLDERS for path in sorted((home / name).rglob("*")))
    kept = (path for path in paths if path.suffix in (".py", ".yaml", ".json", ".csv"))
    files = {path.relative_to(home): path.read_bytes() for path in kept}
    return files | {Path("train.py"): _PROGRAM.encode()}
