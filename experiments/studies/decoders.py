"""Orthogonal, symplectic and reservoir decoders, and whether copies of the input are needed."""

import numpy as np

from qornn_torch.experiments.figures.style import panels
from qornn_torch.experiments.studies.study import (
    Claim,
    Findings,
    Job,
    Rows,
    race_of,
    training_job,
    where,
)
from qornn_torch.plots.style import BLUE, GREY

TITLE = "Kinds of decoder, and redundant encoding"

_MEMORY_MODES = 3
_COPIES = ((3, 3), (2, 2), (2, 1), (1, 2), (1, 1))  # Spatial and temporal.
_TOLERANCE = 0.003


def _size(quick: bool) -> tuple[int, int]:
    return (2, 8) if quick else (8, 20)


def method(quick: bool) -> str:
    channels, restarts = _size(quick)
    return (
        f"{channels} random channels with 2 memory modes, decoders with {_MEMORY_MODES}, "
        f"{restarts} restarts for each delay and {race_of('qce', quick)}. The reservoir "
        "is a re-implementation of the idea, so its numbers are not those that the paper cites."
    )


def jobs(quick: bool, seed: int) -> list[Job]:
    channels, restarts = _size(quick)
    kinds: Rows = [
        {"circuit": "reservoir", "delay": 0, "spatial_copies": spatial, "temporal_copies": temporal}
        for spatial, temporal in _COPIES[quick:]
    ]
    kinds += [{"circuit": circuit} for circuit in ("reservoir", "symplectic", "orthogonal")]
    shape = {"memory_modes": _MEMORY_MODES, "restarts": restarts}
    return [
        training_job(
            "qce", [kind | shape | {"channel_seed": c} for c in range(channels)], quick, seed
        )
        for kind in kinds
    ]


def present(rows: Rows) -> Findings:
    for row in rows:
        copies = f"delay 0, {row.get('spatial_copies')} x {row.get('temporal_copies')} copies"
        row["decoder"] = f"{row['circuit']}, {copies if 'spatial_copies' in row else 'best delay'}"
    values = {
        name: np.array([row["value"] for row in where(rows, decoder=name)])
        for name in dict.fromkeys(row["decoder"] for row in rows)
    }
    plain, delayed = values["orthogonal, best delay"], values["reservoir, best delay"]
    single = values["reservoir, delay 0, 1 x 1 copies"]
    copied = np.max([value for name, value in values.items() if "copies" in name], axis=0)
    extra = values["symplectic, best delay"] - plain
    claims = [
        Claim(
            "With 3 memory modes and no copies, a QORNN equalizes every channel better than the "
            "reservoir does with copies.",
            f"It does on {(plain > copied).sum()} of {len(plain)} channels. Its mean fidelity is "
            f"{plain.mean():.3f}, and the reservoir's {copied.mean():.3f} with its best encoding "
            f"for each channel and {single.mean():.3f} with one copy.",
            bool((plain > copied).all()),
        ),
        Claim(
            "A delay does not work for the reservoir.",
            f"Its best delay moves its mean fidelity from {single.mean():.3f} to "
            f"{delayed.mean():.3f}. Working is taken as half of the way to the QORNN.",
            bool(delayed.mean() < (single.mean() + plain.mean()) / 2),
        ),
        Claim(
            "An orthogonal decoder is enough; it needs no squeezers.",
            f"A symplectic decoder changes the fidelity by {extra.mean():+.4f} on average (from "
            f"{extra.min():+.4f} to {extra.max():+.4f}), on the same test states. Enough is taken "
            f"as an average within {_TOLERANCE}.",
            bool(extra.mean() < _TOLERANCE),
        ),
    ]

    figure, (axes,) = panels(1, size=(8, 3.8))
    for height, each in enumerate(values.values()):
        dots = axes.plot(each, [height] * len(each), "o", color=GREY, ms=4, label="a channel")
        marks = axes.plot(each.mean(), height, "|", color=BLUE, ms=18, mew=3, label="mean")
    axes.set_yticks(range(len(values)), list(values))
    axes.set(xlabel="fidelity", title="Decoders (copies: spatial x temporal)")
    figure.legend(handles=dots + marks, loc="outside right center")
    return Findings({"decoders": rows}, {"decoders": figure}, claims)
