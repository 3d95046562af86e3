"""One update of each task, against the minimal loop and the peers, after checking the losses."""

import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import minimal
import numpy as np
import torch
from lightning.pytorch import LightningModule
from timing import per_call, per_update, side_by_side
from torch import Tensor

from qornn_torch import QORNN, to_convention
from qornn_torch.datamodules import SqueezedThermalData
from qornn_torch.gaussian.conventions import complex_form
from qornn_torch.tasks import QCE, STQM, Entangler, Superadditivity

DELAY = 4
PEERS = {"DeepQuantum": "deepquantum", "Mr Mustard": "mrmustard"}
Row = dict[str, Any]


def require_same(name: str, theirs: float, ours: float) -> None:
    if not abs(theirs - ours) < 1e-8:
        raise SystemExit(f"{name} computes the loss {theirs}, and qornn-torch {ours}.")


def row(workload: str, seconds: float, baseline: float) -> Row:
    return {
        "workload": workload,
        "ms per restart and update": f"{1e3 * seconds:.4g}",
        "speed against the loop": f"{baseline / seconds:.4g}",
    }


def copied(orthogonal: Any) -> tuple[Tensor, Tensor]:
    return leaf(orthogonal.weight[0]), torch.complex(*orthogonal.base[0])


def leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().clone().requires_grad_()


def compare(
    name: str,
    update: Callable[[], None],
    make: Callable[..., Any],
    data: Any,
    sizes: dict[int, int],
) -> Iterator[Row]:
    """``sizes`` gives, for each number of restarts, the updates to time."""
    ours = [
        lambda restarts=restarts, count=count: per_update(make(restarts=restarts), data, count)
        for restarts, count in sizes.items()
    ]
    baseline, *times = side_by_side([partial(per_call, update), *ours])
    yield row(f"{name}, minimal loop", baseline, baseline)
    for restarts, seconds in zip(sizes, times, strict=True):
        yield row(f"{name}, {restarts:,} restart{'s' * (restarts > 1)}", seconds, baseline)


def equalization() -> Iterator[Row]:
    make, data = partial(QCE, 3, DELAY), SqueezedThermalData()
    task, batch = make(restarts=1), data.training_batch(0)
    weight, base = copied(task.layer.parameterization)
    channel, loss = complex_form(task.link.matrix), task.cost(batch).item()
    cost = partial(minimal.qce_cost, weight, base, channel, delay=DELAY)
    require_same("The minimal loop", cost(batch.cov[0]).item(), loss)
    update = minimal.updater([weight], lambda: cost(minimal.random_states()), 0.05)
    yield from compare("qce", update, make, data, {1: 500, 280: 300, 2800: 200, 28000: 30})

    ring = str(Path(__file__).parent.parent / "configs" / "ring.csv")
    variants = {
        "displaced states": (make, SqueezedThermalData(max_displacement=1)),
        "thermal bath": (partial(make, loop_efficiency=0.9, loop_thermal_photons=0.1), data),
        "2 x 2 copies": (partial(QCE, spatial_copies=2, temporal_copies=2), data),
        "lossy channel": (partial(make, channel=QORNN(1, 2, loop_efficiency=0.9).double()), data),
        "measured channel": (partial(make, channel=ring), data),
        "chain": (partial(make, circuit="chain"), data),
    }
    for name, (variant, states) in variants.items():
        yield from list(compare(f"qce, {name}", update, variant, states, {2800: 50}))[1:]
    general = partial(make, circuit="symplectic")
    yield from list(compare("qce symplectic", update, general, data, {1: 200, 448: 100}))[1:]

    problem = {"channel": channel, "decoder": base, "covs": batch.cov[0], "delay": DELAY}
    for name, package in PEERS.items():
        if found := run_peer(package, problem):
            require_same(name, found["loss"], loss)
            yield row(f"qce, {name}", found["seconds"], per_call(update, 2))
        else:
            yield {"workload": f"qce, {name} (not installed: make peers)"}


def run_peer(package: str, problem: dict[str, Any], script: str = "") -> Any:
    here = Path(__file__).parent
    python = Path(here.parent, f".venv-{package}", "bin", "python")
    if not python.exists():
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), **problem)
        command = [python, here / f"peer_{package}{script}.py", Path(folder, "problem.npz")]
        finished = subprocess.run(command, capture_output=True, text=True, check=False)
    if finished.returncode:
        raise SystemExit(finished.stderr)
    return json.loads(finished.stdout.splitlines()[-1])


class Idle(LightningModule):
    """What Lightning and Adam alone take."""

    members = 1

    def __init__(self) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(6, 6, dtype=torch.float64))

    def training_step(self, batch: Any) -> Tensor:
        return self.weight.sum()

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), fused=True)


def other_tasks() -> Iterator[Row]:
    task = STQM(2, 4, restarts=1)
    weight, base = copied(task.layer.parameterization)
    cost = partial(minimal.stqm_cost, weight, base, 2, 1)
    require_same("The minimal loop", cost().item(), task.cost(None).item())
    update, data = minimal.updater([weight], cost, 0.05), SqueezedThermalData(2)
    yield from compare("stqm", update, partial(STQM, 2, 4), data, {1: 200, 1000: 20})

    floor = partial(per_update, Idle(), data, 200)
    bare = minimal.updater([*task.parameters()], lambda: task.cost(None).sum(), 0.05)
    baseline, *times = side_by_side([partial(per_call, update), partial(per_call, bare), floor])
    yield row("stqm, 1 restart, without a Trainer", times[0], baseline)
    yield row("a LightningModule that only sums its weights", times[1], baseline)

    task = Entangler(3, 2, transient=10, restarts=1)
    weight, base = copied(task.layer.parameterization.rotation)
    squeezing = leaf(task.layer.parameterization.squeezing[0])
    cost = partial(minimal.entangler_cost, weight, base, squeezing, 2)
    require_same("The minimal loop", cost().item(), task.cost(None).item())
    update = minimal.updater([weight, squeezing], cost, 0.01)
    yield from compare("entangler", update, partial(Entangler, 3, 2), None, {1: 100, 1000: 20})

    task = Superadditivity(restarts=1)
    weight, base = copied(task.layer.parameterization.rotation)
    squeezing = leaf(task.layer.parameterization.squeezing[0])
    noise = to_convention((task.noise[0], task.noise[0, 0]), order="xpxp").cov
    pattern = leaf(task.pattern[0].unflatten(0, (2, -1)).transpose(0, 1).flatten(0, 1))
    rate = partial(minimal.rate, weight, base, squeezing, pattern, noise, 1.0)
    require_same("The minimal loop", rate().item(), (task.score(None) * task.baseline_rate).item())
    update = minimal.updater([weight, squeezing, pattern], lambda: -rate(), 0.01)
    yield from compare("superadditivity", update, Superadditivity, None, {1: 50, 32: 10})
