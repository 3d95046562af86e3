"""``qornn gates``."""

from collections.abc import Sequence
from pathlib import Path

from qornn_torch.experiments.commands.parser import Parser
from qornn_torch.experiments.figures.circuit import MOST_DRAWN_GATES, circuit_figure
from qornn_torch.experiments.figures.style import save_figure
from qornn_torch.experiments.tables import text_table
from qornn_torch.files.circuits import load_circuit
from qornn_torch.files.writing import write_json, write_text
from qornn_torch.hardware import compose, decompose, unrolled_blackbird

FORMAT = 1


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        prog="qornn gates",
        description="Print a circuit's gates in the order in which they act. Write them as "
        "gates.json, gates.png and, for Strawberry Fields, unrolled.xbb.",
    )
    parser.add_argument("run", type=Path, help="a run folder, a circuit.npz or an .npy")
    parser.add_argument("--steps", type=int, default=10, help="steps to unroll (default: 10)")
    parser.add_argument("--out", type=Path, help="the folder to write to (default: the run's)")
    args = parser.parse(arguments)

    circuit = load_circuit(args.run)
    modes = len(circuit.matrix) // 2
    gates, program = decompose(circuit.matrix), unrolled_blackbird(circuit, args.steps)
    error = float((compose(gates, modes) - circuit.matrix).abs().max())
    rows = [
        {"gate": gate.kind, "modes": list(gate.modes), **gate.parameters}
        | ({} if gate.squeezing_db is None else {"dB": gate.squeezing_db})
        for gate in gates
    ]
    print(text_table(rows) if rows else "The circuit is the identity, and needs no gates.")
    out = args.out or (args.run if args.run.is_dir() else args.run.parent)
    description = {"format": FORMAT, "modes": modes, "io_modes": circuit.io_modes, "error": error}
    write_json(out / "gates.json", description | {"gates": rows})
    write_text(out / "unrolled.xbb", program)
    print(f"\nThe gates give the matrix within {error:.1e}. The files are in {out.absolute()}.")
    if len(gates) <= MOST_DRAWN_GATES:
        save_figure(circuit_figure(gates, modes, circuit.io_modes), out / "gates.png")
    else:
        print(f"There is no drawing of more than {MOST_DRAWN_GATES} gates.")
