"""A homodyne record from DeepQuantum's time-domain circuit. Run by ``circuits.py``."""

import json
import math
import sys
import timeit

import deepquantum as dq
import numpy as np
import torch

problem = np.load(sys.argv[1])
settings, quarter = torch.from_numpy(problem["settings"]), math.pi / 2


def record(shift: float) -> torch.Tensor:
    is_borealis = problem["name"] == "borealis"
    circuit = dq.QumodeCircuitTDM(1 if is_borealis else 2, "vac", cutoff=2)
    circuit.s(0, 1.0)
    circuit.d(0, shift / 2)
    if is_borealis:
        for length in (1, 6, 36):
            circuit.ps(0, encode=True)
            circuit.delay(0, length, encode=True)
        # Borealis' splitter is this one a quarter turn on, with a factor i on both outputs.
        circuit.ps(0, quarter)
        phases = settings[0::2] + quarter * torch.tensor([[0], [1], [1]])
        data = torch.stack([phases, settings[1::2] - quarter, torch.full_like(phases, quarter)], -1)
        data = data.transpose(0, 1).flatten(1)[None]
    else:
        circuit.s(1, -1.0)
        for length in (1, 12):
            circuit.bs([0, 1], [quarter / 2, 0.0])
            circuit.delay(1, length, [quarter, math.pi])
        circuit.bs([0, 1], [quarter / 2, 0.0])
        data = None
    for wire in range(circuit.nmode):
        circuit.homodyne_x(wire)
    circuit.to(torch.float64)
    with torch.no_grad():
        circuit(data, nstep=settings.shape[1])
    return circuit.samples.reshape(circuit.nmode, -1).T


bright = record(float(problem["bright"])).tolist()
seconds = min(timeit.repeat(lambda: record(0.0), number=1, repeat=3))
print(json.dumps({"record": bright, "seconds": seconds}))
