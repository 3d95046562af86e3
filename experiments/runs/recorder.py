"""Recording a run as it trains: progress, metrics and checkpoints."""

import sys
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from tqdm import tqdm

from qornn_torch.experiments.runs import folder as run_folder
from qornn_torch.files.writing import write_csv
from qornn_torch.tasks.outcome import validation_scores
from qornn_torch.tasks.task import Task


def progress_bar(total: int, done: int, unit: str, shown: bool = True) -> Any:
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    interval = 0.1 if is_watched else 10  # A log file shouldn't fill with bars.
    return tqdm(total=total, initial=done, unit=unit, disable=not shown, mininterval=interval)


class Recorder(Callback):
    """After each validation: a row in ``metrics.csv`` and in wandb, and a checkpoint."""

    def __init__(self, task: Task, folder: Path, tracker: Any, show_progress: bool) -> None:
        self._task, self._folder, self._tracker = task, folder, tracker
        self._show_progress = show_progress
        self._rows: list[dict[str, Any]] = []
        self._bar: Any = None

    def on_train_start(self, trainer: Trainer, _: Any) -> None:
        self._bar = progress_bar(
            trainer.max_steps, trainer.global_step, "update", self._show_progress
        )
        self.log_history()

    def on_train_epoch_end(self, trainer: Trainer, _: Any) -> None:
        task, step = self._task, trainer.global_step
        if step == trainer.max_steps and step not in task.history:  # Between two validations.
            task.history[step] = validation_scores(task, list(trainer.val_dataloaders)).cpu()  # type: ignore[arg-type]
        if step in task.history:
            trainer.save_checkpoint(self._folder / run_folder.CHECKPOINT, weights_only=False)
            self.log_history()
        self._bar.update(step - self._bar.n)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    on_exception = teardown

    def log_history(self) -> None:
        """Log the validations that are not logged yet: after a resume, all the earlier ones."""
        name = f"val_{self._task.metric}"
        for step, scores in list(self._task.history.items())[len(self._rows) :]:
            usable = scores[scores.isfinite()]
            row: dict[str, Any] = {name: None, f"{name}_median": None, "usable": len(usable)}
            if len(usable):
                row |= {name: float(usable.max()), f"{name}_median": float(usable.median())}
                if self._bar is not None:
                    self._bar.set_postfix_str(f"{name} {row[name]:.4f}", False)
            self._tracker.log(row, step=step)
            self._rows.append({"step": step, **row})
        write_csv(self._folder / run_folder.METRICS, self._rows)
