"""A run's figure: the training curves, and what the best restart does."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from qornn_torch.dynamics.response import impulse_response, photon_shares
from qornn_torch.experiments.figures.style import BLUE, GREY, RED, panels, whole_ticks
from qornn_torch.gaussian.measures import log_negativity
from qornn_torch.tasks import QCE, Entangler, Superadditivity
from qornn_torch.tasks.ensemble import EnsembleTask, Outcome
from qornn_torch.tasks.members import take
from qornn_torch.tasks.recall import RecallTask

_MOST_CURVES = 100
_MOST_SPACINGS = 40


@torch.no_grad()
def run_figure(task: EnsembleTask, untrained: EnsembleTask, outcome: Outcome) -> Figure:
    figure, (left, right) = panels(2)
    _curves(left, task, outcome)
    best, summary = outcome.best.cpu(), outcome.summary
    if isinstance(best, RecallTask):
        _responses(right, best, take(untrained, slice(outcome.best_index, outcome.best_index + 1)))
    elif isinstance(best, Entangler):
        _negativities(right, best, summary["bound"])
    elif isinstance(best, Superadditivity):
        _rates(right, summary)
    figure.suptitle(f"{task.name}: {task.metric.replace('_', ' ')} {summary['value']:.4f}")
    return figure


def _curves(axes: Any, task: EnsembleTask, outcome: Outcome) -> None:
    updates, scores = list(task.history), torch.stack(list(task.history.values()))
    title = "Training, on a few validation states" if isinstance(task, RecallTask) else "Training"
    if isinstance(task, Entangler) and task.transient is not None:
        title = f"Training on step {task.transient}, where the bound doesn't hold"
    shown = scores[:, :: -(-task.members // _MOST_CURVES)]
    axes.plot(updates, shown, color=GREY, alpha=0.4, linewidth=0.6)[0].set_label("restarts")
    axes.plot(updates, scores[:, outcome.best_index], color=BLUE, linewidth=2, label="chosen")
    axes.axhline(outcome.summary["bound"], color=RED, linestyle="--", label="bound")
    axes.set(xlabel="update", ylabel=task.metric.replace("_", " "), title=title)
    axes.legend(loc="lower right")


def _responses(axes: Any, best: RecallTask, untrained: Any) -> None:
    delay = int(best.delay)
    before = best.channel_system() if isinstance(best, QCE) else untrained.system()
    labels = (
        ("channel alone", "with the decoder") if isinstance(best, QCE) else ("untrained", "trained")
    )
    steps = np.arange(delay + 9)
    for system, label, color, shift in zip(
        (before, best.system()), labels, (GREY, BLUE), (-0.2, 0.2), strict=True
    ):
        shares = photon_shares(impulse_response(system, len(steps)))[0].numpy()
        axes.bar(steps + shift, shares, width=0.4, color=color, label=label)
    axes.set(xlabel="steps after the impulse", ylabel="share of its photons")
    axes.set_title(f"Impulse response (delay {delay})")
    whole_ticks(axes)
    axes.legend()


def _negativities(axes: Any, best: Entangler, limit: float) -> None:
    trained = int(best.spacing)
    spacings = range(max(trained - _MOST_SPACINGS, 1), trained + 6)
    values = [float(log_negativity(best.layer.steady_output([0, each]))) for each in spacings]
    axes.bar(spacings, values, color=[BLUE if each == trained else GREY for each in spacings])
    axes.axhline(limit, color=RED, linestyle="--", label="ln(π/2)")
    axes.set(xlabel="spacing", ylabel="log negativity", title="Steady state", ylim=(0, 1.2 * limit))
    whole_ticks(axes)
    axes.legend(loc="upper right")


def _rates(axes: Any, summary: dict[str, Any]) -> None:
    carriers = {"vacuum": "baseline_rate", "this circuit": "rate", "best possible": "bound_rate"}
    bars = axes.bar(
        list(carriers), [summary[key] for key in carriers.values()], color=[GREY, BLUE, RED]
    )
    axes.bar_label(bars, fmt="%.4f")
    axes.margins(y=0.1)
    axes.set(xlabel="carrier", ylabel="bits per channel use", title="Rate")
