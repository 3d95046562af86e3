"""One update of channel equalization in Mr Mustard, on TensorFlow. Run by ``updates.py``."""

import json
import sys
import time
from typing import Any

import numpy as np
from mrmustard import math, settings
from mrmustard.lab import Interferometer, State, Vacuum
from mrmustard.physics import fidelity
from mrmustard.training import Optimizer

math.change_backend("tensorflow")
settings.PROGRESSBAR = False
STEPS, WARMUP, UPDATES = 30, 10, 8

problem = np.load(sys.argv[1])
delay, first, second = int(problem["delay"]), len(problem["channel"]), len(problem["decoder"])
modes = first + second - 1
channel = Interferometer(first, problem["channel"])
decoder = Interferometer(second, problem["decoder"], True, [0, *range(first, modes)])


def random_states() -> list[Any]:
    photons, r, phi = np.random.default_rng().random((3, STEPS))
    u, v = np.sinh(2 * r) * np.array([np.cos(2 * np.pi * phi), np.sin(2 * np.pi * phi)])
    entries = (20 * photons + 1) * np.array([np.cosh(2 * r) - u, -v, -v, np.cosh(2 * r) + u])
    return list(entries.T.reshape(STEPS, 2, 2))


def cost(covs: list[Any]) -> Any:
    states = [State(cov=cov, means=np.zeros(2)) for cov in covs]
    memory, total = Vacuum(modes - 1), 0.0
    for step, state in enumerate(states):
        joint = (state & memory) >> channel >> decoder
        kept = joint.get_modes(list(range(1, modes)))
        memory = State(cov=kept.cov, means=kept.means)
        if step >= WARMUP:
            total += fidelity(joint.get_modes(0), states[step - delay])
    return -total / (STEPS - WARMUP)


def train(updates: int) -> float:
    optimizer, start = Optimizer(unitary_lr=0.05), time.perf_counter()
    optimizer.minimize(lambda: cost(random_states()), by_optimizing=[decoder], max_steps=updates)
    return (time.perf_counter() - start) / (len(optimizer.opt_history) - 1)


loss = float(cost(list(problem["covs"])))
train(2)
seconds = train(UPDATES)
assert not np.allclose(decoder.unitary.value, problem["decoder"]), "The decoder did not train."
print(json.dumps({"loss": loss, "seconds": seconds}))
