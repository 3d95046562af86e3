"""How close the decoders and the carriers come to what nothing can beat."""

from qornn_torch.experiments.figures.style import panels
from qornn_torch.experiments.studies.study import (
    Claim,
    Findings,
    Job,
    Rows,
    training_job,
    values_of,
    where,
)
from qornn_torch.plots.style import COLORS, whole_ticks

TITLE = "Two limits that the paper leaves open"

_POINTS = ((0.5, 1.0), (0.7, 0.3), (0.7, 1.0), (0.8, 1.5), (0.9, 1.0), (0.9, 3.0))
_DECODER = ("channel_seed", "delay", "i_enc", "value", "bound", "gap_to_bound")
_CARRIER = (
    "correlation",
    "mean_photons",
    "memory_modes",
    "value",
    "bound",
    "baseline_rate",
    "bound_rate",
)


def method(quick: bool) -> str:
    return (
        "Chains with as many loops as the delay are trained for the transmissivity on random "
        "channels, beside its certified bound and the paper's I_enc. Carriers are trained for the "
        "stationary rate of unlimited channel uses, at a signal-to-noise ratio of 3."
    )


def jobs(quick: bool, seed: int) -> list[Job]:
    chain = {"objective": "transmissivity", "circuit": "chain", "restarts": 32}
    decoders = [
        chain | {"channel_seed": channel, "delay": delay, "memory_modes": delay}
        for channel in range(2 if quick else 4)
        for delay in range(1, 4 if quick else 6)
    ]
    carriers = [
        {"channel_uses": "unlimited", "correlation": phi, "mean_photons": n, "memory_modes": memory}
        for phi, n in _POINTS[: 1 if quick else None]
        for memory in (1, 2)
    ]
    return [
        training_job("superadditivity", carriers, quick, seed),
        training_job("qce", decoders, quick, seed),
    ]


def present(rows: Rows) -> Findings:
    decoders, carriers = where(rows, task="qce"), where(rows, task="superadditivity")
    figure, (left, right) = panels(2, size=(5, 4.4))
    for channel, color in zip(values_of(decoders, "channel_seed"), COLORS, strict=False):
        line = where(decoders, channel_seed=channel)
        delays = [row["delay"] for row in line]
        for key, style, label in (
            ("i_enc", ":", "I_enc"),
            ("bound", "-", "bound"),
            ("value", "o", "trained chain"),
        ):
            left.plot(
                delays,
                [row[key] for row in line],
                style,
                color=color,
                label=None if channel else label,
            )
    left.set(
        xlabel="delay and memory modes",
        ylabel="transmissivity",
        title="Passive decoders, a colour a channel",
    )
    for deep, color in zip(where(carriers, memory_modes=2), COLORS, strict=False):
        phi, n = deep["correlation"], deep["mean_photons"]
        gaps = [row["gap_to_bound"] for row in where(carriers, correlation=phi, mean_photons=n)]
        right.semilogy([1, 2], gaps, "o-", color=color, label=f"φ = {phi}, n = {n:g}")
    right.set(xlabel="memory modes", ylabel="bound minus gain", title="Unlimited channel uses")
    for axes in (left, right):
        whole_ticks(axes)
        axes.legend(fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17))

    widest = max(row["gap_to_bound"] for row in decoders)
    slack = [row["i_enc"] - row["bound"] for row in decoders]
    one, two = (
        max(r["gap_to_bound"] / r["bound"] for r in where(carriers, memory_modes=m)) for m in (1, 2)
    )
    claims = [
        Claim(
            "I_enc limits what a decoder can recover; the paper gives no tighter limit.",
            f"The certified bound on the transmissivity is {min(slack):.3f} to {max(slack):.3f} "
            f"below I_enc, and the trained chains are within {widest:.1e} of it.",
            None,
        ),
        Claim(
            "The paper leaves open what keeps the gain below its bound.",
            f"With unlimited channel uses the gain is within {one:.3%} of the bound with one "
            f"memory mode and {two:.3%} with two. The gap at 30 uses is an edge effect.",
            None,
        ),
    ]
    tables = {
        "limits_transmissivity": [{key: row[key] for key in _DECODER} for row in decoders],
        "limits_unlimited_uses": [{key: row[key] for key in _CARRIER} for row in carriers],
    }
    return Findings(tables, {"limits": figure}, claims)
