"""One update of channel equalization on DeepQuantum's Gaussian back end. Run by ``updates.py``."""

import json
import statistics
import sys
import timeit

import deepquantum as dq
import minimal
import numpy as np
import torch
from torch import Tensor

problem = np.load(sys.argv[1])
channel, base = torch.from_numpy(problem["channel"]), torch.from_numpy(problem["decoder"])
weight = torch.zeros(base.shape, dtype=torch.float64, requires_grad=True)
modes = len(channel) + len(base) - 1
io = torch.tensor([0, modes])
in_memory = torch.ones(2 * modes, dtype=torch.float64).index_fill(0, io, 0)
mean = torch.zeros(1, 2 * modes, 1, dtype=torch.float64)


def cost(covs: Tensor) -> Tensor:
    # Whole unitaries: its meshes of beam splitters are many times slower.
    circuit = dq.QumodeCircuit(modes, "vac", cutoff=2, backend="gaussian")
    circuit.any(channel, list(range(len(channel))))
    circuit.any(minimal.cayley(weight, base), [0, *range(len(channel), modes)])
    circuit.to(torch.float64)
    state, outputs = torch.eye(2 * modes, dtype=torch.float64), []
    for cov in covs:
        state = (in_memory[:, None] * state * in_memory).index_put((io[:, None], io), cov)
        state = circuit(state=[state[None], mean])[0][0]
        outputs.append(state[io[:, None], io])
    return minimal.fidelity_cost(torch.stack(outputs), covs, int(problem["delay"]))


loss = cost(torch.from_numpy(problem["covs"])).item()
update = minimal.updater([weight], lambda: cost(minimal.random_states()), 0.05)
seconds = statistics.median(timeit.repeat(update, number=1, repeat=30)[5:])
assert weight.abs().max() > 0, "The decoder did not train."
print(json.dumps({"loss": loss, "seconds": seconds}))
