"""Channel equalization against I_enc."""

import numpy as np

from qornn_torch.experiments.figures.style import panels
from qornn_torch.experiments.studies.study import (
    Claim,
    Findings,
    Job,
    Rows,
    mean,
    race_of,
    training_job,
    values_of,
    where,
)
from qornn_torch.plots.style import COLORS

TITLE = "Channel equalization"

_CHANNEL_MODES, _RESTARTS = 2, 20
_COLUMNS = ("channel_seed", "memory_modes", "delay", "i_enc", "value", "standard_error")


def _size(quick: bool) -> tuple[int, int]:
    return (4, 3) if quick else (20, 5)


def method(quick: bool) -> str:
    return (
        f"{_size(quick)[0]} random channels with {_CHANNEL_MODES} memory modes, every delay, "
        f"{_RESTARTS} restarts and {race_of('qce', quick)}. Restart and delay are "
        "chosen on validation states, and scored on fresh ones."
    )


def jobs(quick: bool, seed: int) -> list[Job]:
    channels, most = _size(quick)
    shapes = [{"memory_modes": memory, "restarts": _RESTARTS} for memory in range(most, 0, -1)]
    cells = [[shape | {"channel_seed": seed} for seed in range(channels)] for shape in shapes]
    return [training_job("qce", group, quick, seed, each_group=True) for group in cells]


def present(rows: Rows) -> Findings:
    sizes = values_of(rows, "memory_modes")
    best = [
        max(where(rows, memory_modes=memory, channel_seed=channel), key=lambda r: r["validation"])
        for memory in sizes
        for channel in values_of(rows, "channel_seed")
    ]
    figure, (left, right) = panels(2, size=(5.2, 3.9), sharey=True)
    excess = [row["delay"] - row["memory_modes"] for row in rows]
    reach = max(map(abs, excess))
    dots = left.scatter(*_points(rows), c=excess, s=12, cmap="coolwarm", vmin=-reach, vmax=reach)
    figure.colorbar(
        dots,
        cax=left.inset_axes((0.05, 0.92, 0.45, 0.04)),
        orientation="horizontal",
        label="delay minus memory modes",
    )
    left.set(xlabel="I_enc", ylabel="fidelity", title="Every delay")
    for memory, color in zip(sizes, COLORS, strict=False):
        right.scatter(*_points(where(best, memory_modes=memory)), s=16, color=color, label=memory)
    right.set(xlabel="I_enc", title="The best delay")
    right.legend(title="memory modes", fontsize=8)
    tables = {
        "qce_all_delays": [{key: row[key] for key in _COLUMNS} for row in rows],
        "qce_best_delay": best,
    }
    return Findings(tables, {"qce": figure}, _claims(rows, best))


def _points(rows: Rows) -> tuple[list[float], list[float]]:
    return [row["i_enc"] for row in rows], [row["value"] for row in rows]


def _claims(rows: Rows, best: Rows) -> list[Claim]:
    roomy = [row for row in rows if row["delay"] <= row["memory_modes"]]
    correlation = float(np.corrcoef(*_points(roomy))[0, 1])
    by_size = [mean(where(best, memory_modes=size)) for size in values_of(best, "memory_modes")]
    by_excess = {
        excess: mean([row for row in rows if row["delay"] - row["memory_modes"] == excess])
        for excess in range(_CHANNEL_MODES + 2)
    }
    matched = sum(row["delay"] == row["memory_modes"] for row in best)
    three, undelayed = where(best, memory_modes=3), mean(where(rows, memory_modes=3, delay=0))
    return [
        Claim(
            "While the delay fits in the decoder's memory, fidelity rises with I_enc.",
            f"Their correlation coefficient is {correlation:.3f} there.",
            correlation > 0.5,
        ),
        Claim(
            "A larger decoder does better.",
            "At the best delay, the mean fidelity for 1, 2, ... memory modes is "
            f"{', '.join(f'{value:.3f}' for value in by_size)}.",
            bool((np.diff(by_size) > 0).all()),
        ),
        Claim(
            "Allowing a delay improves the result.",
            f"With 3 memory modes the mean is {undelayed:.3f} at delay 0 and {mean(three):.3f} at "
            f"the best delay (from {min(_points(three)[1]):.3f} to {max(_points(three)[1]):.3f}). "
            f"The bare channel gives {mean(three, 'fidelity_without_decoder'):.3f}.",
            mean(three) > undelayed,
        ),
        Claim(
            "A delay far past the decoder's memory does harm.",
            "For a delay of the memory modes plus 0, 1, 2 and 3, the mean fidelity is "
            f"{', '.join(f'{value:.3f}' for value in by_excess.values())}.",
            min(by_excess, key=lambda excess: by_excess[excess]) == _CHANNEL_MODES + 1,
        ),
        Claim(
            "The best delay need not equal the number of memory modes.",
            f"It does in {matched} of {len(best)} cases.",
            matched < len(best),
        ),
    ]
