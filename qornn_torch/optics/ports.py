"""One way through a setup with several inputs and outputs, as a setup of its own."""

from typing import Any

from qornn_torch.optics.description import Setup
from qornn_torch.optics.parts import SWAP, Loss, Matrix


def through_port(setup: Setup, output: int, entry: int) -> dict[str, Any]:
    """The description with one I/O mode. The other inputs are vacuum, and their outputs are lost.

    Each other I/O wire becomes a loop that is emptied at the end of every step. The new parts come
    last, so that the names in the joint errors still hold.
    """
    others = [wire for wire in range(setup.io_modes) if wire != entry]
    loops = range(setup.io_modes, setup.io_modes + len(setup.loops))
    new = {old: wire for wire, old in enumerate([entry, *loops, *others])}
    description = setup._replace(io_modes=1, loops=[*setup.loops, *[1] * len(others)]).to_dict()
    for part in description["parts"]:
        part["wires"] = [new[wire] for wire in part["wires"]]
    swap = [Matrix(0, new[output], matrix=SWAP)] * (output != entry)
    ends = [*swap, *(Loss(new[wire], efficiency=0) for wire in others)]
    description["parts"] += [part.to_dict() for part in ends]
    return description
