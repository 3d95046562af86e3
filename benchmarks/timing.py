"""Timing, and side-by-side ratios."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

from lightning.pytorch import Callback

from qornn_torch.experiments.runs.trainer import build_trainer, quiet_libraries

ROUNDS = 5

Measurement = Callable[[], float]


def per_call(function: Callable[[], Any], seconds: float = 0.4) -> float:
    """The mean time of a call, over about ``seconds``."""
    calls, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        function()
        calls += 1
    return elapsed / calls


def side_by_side(measurements: Sequence[Measurement], rounds: int = ROUNDS) -> list[float]:
    """Medians over rounds that take the measurements in turn, so that drift hits all alike."""
    taken = [[measure() for measure in measurements] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*taken[1:], strict=True)]


class Stopwatch(Callback):
    """The mean time of an update, with everything that happens between two."""

    start = seconds = 0.0

    def on_train_start(self, *_: Any) -> None:
        self.start = time.perf_counter()

    def on_train_end(self, trainer: Any, _: Any) -> None:
        self.seconds = (time.perf_counter() - self.start) / trainer.global_step


def per_update(task: Any, data: Any, updates: int) -> float:
    """Seconds per restart and update, through ``Trainer.fit``."""
    stopwatch = Stopwatch()
    with quiet_libraries():
        build_trainer(updates, callbacks=[stopwatch], validate=False).fit(task, datamodule=data)
    return stopwatch.seconds / task.members
