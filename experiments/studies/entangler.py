"""The entangler over memory modes and spacings."""

import numpy as np

from qornn_torch.experiments.studies.baseline import beside_reservoir, comparison, heat_maps
from qornn_torch.experiments.studies.study import (
    Claim,
    Findings,
    Job,
    Rows,
    race_of,
    training_job,
    values_of,
    where,
)
from qornn_torch.tasks.entangler import CHAIN_LIMIT

TITLE = "Entangler"

_TOLERANCE = 0.002


def _size(quick: bool) -> tuple[int, int]:
    return (3, 16) if quick else (5, 100)


def method(quick: bool) -> str:
    return (
        "The values are those of the exact steady state; the paper takes them after 10 steps. "
        f"Symplectic QORNNs and reservoirs each get {_size(quick)[1]} restarts and "
        f"{race_of('entangler', quick)}."
    )


def jobs(quick: bool, seed: int) -> list[Job]:
    most, restarts = _size(quick)
    shapes = [
        {"circuit": circuit, "memory_modes": memory, "restarts": restarts}
        for memory in range(most, 0, -1)
        for circuit in ("reservoir", "symplectic")
    ]
    return [
        training_job("entangler", [shape | {"spacing": s + 1} for s in range(most)], quick, seed)
        for shape in shapes
    ]


def present(rows: Rows) -> Findings:
    table = beside_reservoir(rows, "spacing")
    sizes = values_of(table, "spacing")
    grid = np.array(
        [[where(table, memory_modes=m, spacing=s)[0]["value"] for m in sizes] for s in sizes]
    )
    growth = np.diff(grid, axis=1).min()
    ranges = {k: np.ptp(grid.diagonal(k)) for k in range(2 - len(sizes), len(sizes) - 1)}
    widest = max(ranges, key=lambda k: ranges[k])
    claims = [
        Claim(
            "At a fixed spacing, more memory modes give more entanglement.",
            f"One more memory mode changes it by {growth:+.5f} at the least.",
            bool(growth > -_TOLERANCE),
        ),
        Claim(
            "It is about constant where the spacing equals the memory modes.",
            f"There it is {grid.diagonal().mean():.4f}, with a range of {ranges[0]:.4f}.",
            bool(ranges[0] < 0.02),
        ),
        Claim(
            "It is about constant along the lines parallel to that diagonal too.",
            f"The least even such line runs from {grid.diagonal(widest).min():.4f} to "
            f"{grid.diagonal(widest).max():.4f}. 'About constant' is taken as within 0.02.",
            bool(ranges[widest] < 0.02),
        ),
        comparison(table, "The QORNN entangles better than the reservoir.", _TOLERANCE),
        Claim(
            "The paper gives no upper limit.",
            f"The highest value is {grid.max():.5f}; no stationary chain passes {CHAIN_LIMIT:.5f}.",
            None,
        ),
    ]
    figure = heat_maps(table, "spacing", "spacing", "log negativity")
    return Findings({"entangler": table}, {"entangler": figure}, claims)
