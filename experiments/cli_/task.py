"""``qornn TASK``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qornn_torch.errors import InputError
from qornn_torch.experiments import run_folder
from qornn_torch.experiments.options import flatten
from qornn_torch.experiments.task_cli import Settings, TaskCLI, build
from qornn_torch.experiments.training import train
from qornn_torch.tasks.recall import TARGET_STANDARD_ERROR

_DETAILS = {
    "delay": "delay",
    "i_enc": "I_enc",
    "fidelity_without_decoder": "without a decoder",
    "transient_log_negativity": "after the transient only",
    "rate": "rate (bits per use)",
    "baseline_rate": "rate of the vacuum carrier",
    "squeezing_db": "squeezing (dB)",
    "mean_photons": "photons per output",
}


def main(task_name: str, arguments: Sequence[str]) -> None:
    cli = TaskCLI(task_name)
    given = cli.typed_options(arguments)
    resume = given.pop("resume", "false").lower() in ("", "true")
    folder = Path(given.pop("out")).expanduser() if "out" in given else None
    if resume:
        folder = folder or run_folder.latest_unfinished(task_name)
    if folder and resume and (folder / run_folder.CONFIG).exists():
        settings = _resumed_settings(cli, folder, given)
    else:
        settings, resume = cli.settings(given), False
    task, data = build(settings)  # Before there is a folder, so that bad input leaves none.
    folder = folder or run_folder.new_folder(task_name)
    with run_folder.locked(folder):
        if not resume:
            run_folder.require_unused(folder)
        result = train(settings, task, data, folder)
    print(_summary(result, folder))


def _resumed_settings(cli: TaskCLI, folder: Path, given: dict[str, Any]) -> Settings:
    saved = cli.file_options(folder / run_folder.CONFIG)
    before, settings = flatten(cli.settings(saved)), cli.settings(saved | given)
    for name, value in flatten(settings).items():
        if value != before[name] and name != "trainer.enable_progress_bar":
            raise InputError(
                f"{folder} was started with {name} = {before[name]}, and can't resume with {value}."
            )
    return settings


def _summary(result: dict[str, Any], folder: Path) -> str:
    error, spread = result.get("standard_error"), result["spread"]
    entries = {
        result["metric"]: f"{result['value']:.6f}" + ("" if error is None else f" +- {error:.2g}"),
        "bound": f"{result['bound']:.6f}",
        **{label: f"{result[k]:.6g}" for k, label in _DETAILS.items() if result.get(k) is not None},
        "restarts": f"{spread['members']}, median {spread['median']:.4f}, "
        f"{spread['set_aside']} set aside",
        "run folder": str(folder),
    }
    if "standard_error" in result and (error is None or error >= TARGET_STANDARD_ERROR):
        entries["note"] = f"too few test states for a standard error below {TARGET_STANDARD_ERROR}"
    width = max(map(len, entries))
    return "\n".join(f"{label:<{width}}  {text}" for label, text in entries.items())
