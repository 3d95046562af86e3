"""Does training adapt to loss in the loops?"""

from qornn_torch.experiments.figures.style import panels
from qornn_torch.experiments.studies.study import (
    Claim,
    Findings,
    Job,
    Rows,
    mean,
    training_job,
    where,
)
from qornn_torch.plots.style import BLUE, GREY, RED

TITLE = "Loss in the loops"

_EFFICIENCY = 0.9
_NOTICEABLE = 0.0005
_CELLS: dict[str, Rows] = {
    "stqm": [{"memory_modes": 3, "delay": 3}],
    "qce": [{"memory_modes": 3, "channel_seed": channel} for channel in range(4)],
    "entangler": [{"memory_modes": 3, "spacing": spacing} for spacing in (1, 3)],
    "superadditivity": [{"memory_modes": 1}],
}
_BARS = {"no_loss": GREY, "trained_without_loss": RED, "trained_with_loss": BLUE}


def method(quick: bool) -> str:
    return (
        f"The loops keep {_EFFICIENCY:.0%} of their light. Each task is trained without loss and "
        "then run with it, and is also trained with it. The values are means over: stqm with 3 "
        "memory modes and delay 3; qce with 3 on 4 channels; the entangler with 3 at spacings 1 "
        "and 3; superadditivity at its defaults, with the modulation rescaled to the photon budget."
    )


def jobs(quick: bool, seed: int) -> list[Job]:
    made = []
    for task, cells in _CELLS.items():
        size = {"restarts": 2 if task == "superadditivity" else 16} if quick else {}
        lossy = size | {"loop_efficiency": _EFFICIENCY}
        made.append(training_job(task, [cell | size for cell in cells], quick, seed, _EFFICIENCY))
        made.append(training_job(task, [cell | lossy for cell in cells], quick, seed))
    return made


def present(rows: Rows) -> Findings:
    table: Rows = []
    for task in _CELLS:
        lossless = where(rows, task=task, loop_efficiency=None)
        lossy = where(rows, task=task, loop_efficiency=_EFFICIENCY)
        values = (mean(lossless), mean(lossless, "value_with_loss"), mean(lossy))
        table.append({"task": task, **dict(zip(_BARS, values, strict=True))})

    figure, all_axes = panels(len(table), size=(2.6, 3.4))
    claims = []
    for axes, row in zip(all_axes, table, strict=True):
        ideal, unaware, aware = (row[key] for key in _BARS)
        labels = [key.replace("_", " ") for key in _BARS]
        bars = axes.bar(range(3), [ideal, unaware, aware], color=_BARS.values(), label=labels)
        axes.bar_label(bars, fmt="%.4f", fontsize=8)
        axes.set(title=row["task"], xticks=[])
        if row["task"] == "superadditivity":
            axes.set_ylim(bottom=1)  # A gain of 1 is none.
        claims.append(
            Claim(
                f"Training can adapt to imperfect hardware (stated, not shown). For {row['task']}:",
                f"A circuit that gives {ideal:.4f} without loss gives {unaware:.4f} with it. "
                f"Training with the loss gives {aware:.4f}, a change of {aware - unaware:+z.4f}. "
                f"Adapting is taken as a gain above {_NOTICEABLE}.",
                aware - unaware > _NOTICEABLE,
            )
        )
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return Findings({"loss": table}, {"loss": figure}, claims)
