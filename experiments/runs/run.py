"""One run, from its settings to a full run folder."""

import copy
import shlex
from pathlib import Path
from typing import Any

import yaml

from qornn_torch._version import __version__
from qornn_torch.datamodules.series import SeriesData
from qornn_torch.experiments import run_folder
from qornn_torch.experiments.figures.run import run_figure
from qornn_torch.experiments.figures.style import save_figure
from qornn_torch.experiments.options import flatten
from qornn_torch.experiments.recorder import Recorder
from qornn_torch.experiments.task_cli import Settings
from qornn_torch.experiments.tracking import tracked
from qornn_torch.experiments.trainer import TrainerOptions, build_trainer
from qornn_torch.files import circuits
from qornn_torch.files.writing import write_json, write_text
from qornn_torch.tasks.ensemble import EnsembleTask


def train(
    settings: Settings,
    task: EnsembleTask,
    data: SeriesData | None,
    folder: Path,
    group: str | None = None,
) -> dict[str, Any]:
    """Train ``task``, on from the folder's checkpoint if there is one; give ``result.json``."""
    options = TrainerOptions(**settings["trainer"])
    trainer = build_trainer(options.updates(task.default_updates), options)
    untrained, checkpoint = copy.deepcopy(task), folder / run_folder.CHECKPOINT
    write_text(folder / run_folder.CONFIG, yaml.safe_dump(settings, sort_keys=False))
    with tracked(folder, flatten(settings), folder.name, group) as tracker:
        recorder = Recorder(task, folder, tracker, options.enable_progress_bar)
        trainer.callbacks.append(recorder)  # type: ignore[attr-defined]
        try:
            trainer.fit(
                task, datamodule=data, ckpt_path=checkpoint if checkpoint.exists() else None
            )
        except (KeyboardInterrupt, SystemExit):  # Lightning turns both signals into an exit.
            command = f"qornn {task.name} --out {shlex.quote(str(folder))} --resume"
            raise KeyboardInterrupt(f"To go on: {command}") from None
        recorder.log_history()
        outcome = task.conclude(data)
        result = {
            "format": run_folder.RESULT_FORMAT,
            **outcome.summary,
            "settings": settings,
            "version": __version__,
        }
        outcome.circuit.save(folder / circuits.FILE_NAME)
        save_figure(run_figure(task, untrained, outcome), folder / run_folder.FIGURE)
        write_json(folder / run_folder.RESULT, result)  # Last: it marks the run as finished.
        tracker.log({**flatten(outcome.summary), task.metric: result["value"]})
    return result
