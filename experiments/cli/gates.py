"""``qornn gates``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qornn_torch.experiments.cli.parser import Parser
from qornn_torch.experiments.cli.tables import text_table
from qornn_torch.experiments.figures.circuit import MOST_DRAWN_GATES, circuit_figure
from qornn_torch.experiments.figures.setups import setup_figure
from qornn_torch.experiments.figures.style import save_figure
from qornn_torch.files.stored import timing
from qornn_torch.files.stored.channels import describe, stored_timing, warn_of_doubts
from qornn_torch.files.stored.circuit_index import locate
from qornn_torch.files.stored.circuits import FILE_NAME, SavedCircuit, load_circuit
from qornn_torch.files.stored.setups import save_setup
from qornn_torch.files.writing import write_json, write_text
from qornn_torch.gaussian.checks import is_passive
from qornn_torch.hardware import Gate, compose, decompose, decompose_chain, unrolled_blackbird
from qornn_torch.hardware.chains import response_error

FORMAT = 2


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        prog="qornn gates",
        description="Print a circuit's gates in the order in which they act. Write them as "
        "gates.json, gates.png and, for Strawberry Fields, unrolled.xbb. A passive circuit with "
        "one I/O mode is printed as a chain of single loops.",
    )
    parser.add_circuit_arguments()
    parser.add_argument("--steps", type=int, default=10, help="steps to unroll (default: 10)")
    parser.add_argument("--out", type=Path, help="the folder to write to (default: the circuit's)")
    parser.add_figure_option()
    args = parser.parse(arguments)

    warn_of_doubts(args.run.expanduser())
    if args.circuit is not None:  # Its gates go beside it, not over another circuit's.
        args.run = locate(args.run, FILE_NAME, args.circuit).parent
    circuit = load_circuit(args.run, args.kind)
    out = args.out or (args.run if args.run.is_dir() else args.run.parent)
    print(f"{args.run} is {describe(circuit.kind, circuit.io_modes, circuit.memory_modes)}.")
    known = stored_timing(circuit)
    for name, text in timing.written(known).items():
        print(f"Its channel's {name.replace('_', ' ')} is {text}.")
    if circuit.setup is not None:
        print(repr(circuit.layer()))
        save_figure(setup_figure(circuit.setup), out / "gates.png", args.figure_format)
        print(f"\nA setup is its own list of gates. The drawing is in {out.absolute()}.")
        return
    modes = len(circuit.matrix) // 2
    gates, program = decompose(circuit.matrix), unrolled_blackbird(circuit, args.steps)
    error = float((compose(gates, modes) - circuit.matrix).abs().max())
    is_chain = circuit.io_modes == 1 and is_passive(circuit.matrix)
    if not gates:
        print("The circuit is the identity, and needs no gates.")
    elif not is_chain:
        print(f"{text_table(_rows(gates))}\n\nThe gates give the matrix within {error:.1e}.")
    description: dict[str, Any] = {
        "format": FORMAT if known else 1,
        "modes": modes,
        "io_modes": circuit.io_modes,
        **known,
        "error": error,
    }
    description["gates"] = _rows(gates)
    layouts = {"The gates, in the order in which they act": gates}
    if is_chain:
        chain = decompose_chain(circuit.matrix)
        description |= _as_chain(circuit, chain, known, out)
        layouts = {"As a chain of single loops": chain}
        if modes > 2:  # With one loop, the mesh is that chain.
            layouts["As a mesh, with the same response"] = gates
        print(f"gates.json also has a mesh, which gives the whole matrix within {error:.1e}.")
    write_json(out / "gates.json", description)
    write_text(out / "unrolled.xbb", program)
    if len(gates) <= MOST_DRAWN_GATES:
        figure = circuit_figure(layouts, modes, circuit.io_modes, circuit.loop_efficiency)
        save_figure(figure, out / "gates.png", args.figure_format)
    else:
        print(f"There is no drawing of more than {MOST_DRAWN_GATES} gates.")
    print(f"The files are in {out.absolute()}.")


def _rows(gates: Sequence[Gate]) -> list[dict[str, Any]]:
    return [
        {"gate": gate.kind, "modes": list(gate.modes), **gate.parameters}
        | ({} if gate.squeezing_db is None else {"dB": gate.squeezing_db})
        for gate in gates
    ]


def _as_chain(
    circuit: SavedCircuit, chain: list[Gate], known: timing.Timing, out: Path
) -> dict[str, Any]:
    """Loss that is the same in every loop scales all poles alike, so the chain has it too."""
    loops = len(circuit.matrix) // 2 - 1
    error = response_error(chain, circuit.matrix)
    print(f"\nAs a chain of single loops, with a beam splitter each:\n{text_table(_rows(chain))}")
    print(f"\nThe chain gives the impulse response within {error:.1e}; it is the setup chain.yaml.")
    parts: list[dict[str, Any]] = [
        {"part": gate.kind, "wires": gate.modes, **gate.parameters} for gate in chain
    ]
    if circuit.loop_efficiency < 1:
        loss = {
            "efficiency": circuit.loop_efficiency,
            "thermal_photons": circuit.loop_thermal_photons,
        }
        parts += [{"part": "loss", "wires": [1 + loop], **loss} for loop in range(loops)]
    setup = {"io_modes": 1, "loops": [1] * loops, "variables": timing.written(known)}
    save_setup(out / "chain.yaml", setup | {"parts": parts})
    return {"chain": _rows(chain), "chain_error": error}
