"""Short-term memory over I/O and memory modes."""

from qornn_torch.experiments.studies.baseline import beside_reservoir, comparison, heat_maps
from qornn_torch.experiments.studies.study import (
    Claim,
    Findings,
    Job,
    Rows,
    race_of,
    training_job,
)

TITLE = "Short-term quantum memory"

_PERFECT = 0.9999


def _size(quick: bool) -> tuple[int, int]:
    return (3, 16) if quick else (5, 100)


def method(quick: bool) -> str:
    return (
        f"Delay 1. Orthogonal QORNNs and reservoirs each get {_size(quick)[1]} restarts and "
        f"{race_of('stqm', quick)}, all on the paper's cost."
    )


def jobs(quick: bool, seed: int) -> list[Job]:
    most, restarts = _size(quick)
    cells = [
        {"circuit": circuit, "io_modes": io, "memory_modes": memory, "restarts": restarts}
        for circuit in ("reservoir", "orthogonal")
        for io in range(most, 0, -1)
        for memory in range(most, 0, -1)
    ]
    return [training_job("stqm", [cell], quick, seed) for cell in cells]


def present(rows: Rows) -> Findings:
    table = beside_reservoir(rows, "io_modes")
    roomy = [row["value"] for row in table if row["io_modes"] <= row["memory_modes"]]
    cramped = [row["value"] for row in table if row["io_modes"] > row["memory_modes"]]
    solved = [sum(row[key] > _PERFECT for row in table) for key in ("value", "reservoir")]
    claims = [
        Claim(
            "With at least as many memory modes as I/O modes, recall is perfect.",
            f"The lowest fidelity in those {len(roomy)} cells is {min(roomy):.6f}.",
            min(roomy) > _PERFECT,
        ),
        Claim(
            "With fewer, it is not.",
            f"Those cells have fidelities from {min(cramped):.3f} to {max(cramped):.3f}.",
            max(cramped) < _PERFECT,
        ),
        comparison(table, "The QORNN never does worse than the reservoir.", 0.005),
        Claim(
            "The reservoir reaches fidelity 1 at fewer sizes.",
            f"Fidelity passes {_PERFECT} in {solved[0]} cells for the QORNN and {solved[1]} for "
            "the reservoir.",
            solved[1] < solved[0],
        ),
    ]
    figure = heat_maps(table, "io_modes", "I/O modes", "fidelity")
    return Findings({"stqm": table}, {"stqm": figure}, claims)
