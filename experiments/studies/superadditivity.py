"""The gain against the photon number, and what more memory adds to it."""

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
from qornn_torch.plots.style import COLORS, whole_ticks

TITLE = "Superadditivity"

# The (correlation, photons) at which 2 and 3 memory modes are tried as well.
_DEEPER = ((0.5, 1.0), (0.7, 0.3), (0.7, 1.0), (0.7, 3.0), (0.9, 1.0), (0.8, 1.5))


def method(quick: bool) -> str:
    return (
        f"30 channel uses at a signal-to-noise ratio of 3, with {2 if quick else 4} restarts and "
        f"{race_of('superadditivity', quick)}. The bound is the gain of the best pure "
        "carrier of any form."
    )


def jobs(quick: bool, seed: int) -> list[Job]:
    correlations = (0.7, 0.8) if quick else (0.3, 0.5, 0.7, 0.8, 0.9)
    photons = (0.3, 1.0, 1.5) if quick else (0.1, 0.3, 0.6, 1.0, 1.5, 2.0, 3.0, 5.0)
    groups = [(1, [(phi, n) for n in photons]) for phi in correlations]
    groups += [(memory, [(0.7, 1.0)] if quick else list(_DEEPER)) for memory in (2, 3)]
    made = []
    for memory, points in groups:
        shape = {"memory_modes": memory, "restarts": 2 if quick else 4}
        cells = [shape | {"correlation": phi, "mean_photons": n} for phi, n in points]
        made.append(training_job("superadditivity", cells, quick, seed))
    return made


def present(rows: Rows) -> Findings:
    for row in rows:
        same = {key: row[key] for key in ("correlation", "mean_photons")}
        (single,) = where(rows, memory_modes=1, **same)
        row["share_of_gap_closed"] = 1 - row["gap_to_bound"] / single["gap_to_bound"]
    one = where(rows, memory_modes=1)
    top, widest = max(one, key=lambda row: row["value"]), max(row["gap_to_bound"] for row in one)
    closed = [mean(where(rows, memory_modes=memory), "share_of_gap_closed") for memory in (2, 3)]
    claims = [
        Claim(
            "An entangled carrier beats every separable one: the gain is above 1.",
            f"The lowest gain over the vacuum carrier is {min(row['value'] for row in one):.4f}.",
            all(row["value"] > 1 for row in one),
        ),
        Claim(
            "With one memory mode the gain reaches 1.10.",
            f"The highest is {top['value']:.4f}, at a correlation of {top['correlation']} and "
            f"{top['mean_photons']} photons, where the bound is {top['bound']:.4f}.",
            round(top["value"], 2) >= 1.10,
        ),
        Claim(
            "The gains are close to the optimum.",
            f"With one memory mode the gap to the bound is at most {widest:.4f} (close is taken "
            f"as 0.02). Two modes close {closed[0]:.0%} of it on average, and three "
            f"{closed[1]:.0%}.",
            widest < 0.02,
        ),
    ]

    figure, (left, right) = panels(2, size=(5, 4.4))
    for phi, color in zip(values_of(one, "correlation"), COLORS, strict=False):
        line = where(one, correlation=phi)
        photons = [row["mean_photons"] for row in line]
        left.plot(
            photons, [row["value"] for row in line], "o-", color=color, ms=4, label=f"φ = {phi}"
        )
        left.plot(photons, [row["bound"] for row in line], "--", color=color, linewidth=1)
    left.set(xlabel="photons per use, n", ylabel="gain", title="One memory mode (dashed: bound)")
    left.legend(fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    for deep, color in zip(where(rows, memory_modes=3), COLORS, strict=False):
        phi, n = deep["correlation"], deep["mean_photons"]
        gaps = [row["gap_to_bound"] for row in where(rows, correlation=phi, mean_photons=n)]
        right.plot([1, 2, 3], gaps, "o-", color=color, label=f"φ = {phi}, n = {n:g}")
    right.set(xlabel="memory modes", ylabel="bound minus gain", title="More memory")
    whole_ticks(right)
    right.set_ylim(0, 1.1 * max(line.get_ydata().max() for line in right.lines))
    right.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    return Findings({"superadditivity": rows}, {"superadditivity": figure}, claims)
