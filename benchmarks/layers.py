"""Forward and backward through the layer against the minimal loop, at several sizes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import minimal
import torch
from timing import per_call, side_by_side

from qornn_torch import QORNN, to_convention
from qornn_torch.datamodules import SqueezedThermalData

# I/O modes, memory modes, steps.
SIZES = (
    (1, 4, 10),
    (1, 4, 30),
    (1, 4, 100),
    (1, 4, 1000),
    (1, 4, 10_000),
    (1, 4, 100_000),
    (1, 63, 100),
    (8, 56, 100),
    (32, 32, 100),
    (60, 4, 100),
    (1, 255, 100),
    (32, 224, 100),
    (128, 128, 100),
)
LONGEST_LOOP = 10_000


def one_size(io: int, memory: int, steps: int) -> dict[str, Any]:
    layer = QORNN(io, memory, dtype=torch.float64)
    series = SqueezedThermalData(io, steps).training_batch(0)
    covs = to_convention(series, order="xpxp").cov[0]
    weight = layer.parameterization.weight.detach().clone().requires_grad_()
    base = torch.complex(*layer.parameterization.base)

    def through_layer() -> float:
        loss = layer(series)[0].cov.square().mean()
        loss.backward()
        return loss.item()

    def through_loop() -> float:
        loss = minimal.run(minimal.real_form(minimal.cayley(weight, base)), covs).square().mean()
        loss.backward()
        return loss.item()

    row = {"I/O modes": io, "memory modes": memory, "steps": f"{steps:,}"}
    if steps > LONGEST_LOOP:
        return row | {
            "layer, ms": f"{1e3 * side_by_side([partial(per_call, through_layer)])[0]:.4g}"
        }
    torch.testing.assert_close(through_layer(), through_loop(), rtol=1e-9, atol=0)
    ours, loop = side_by_side([partial(per_call, f) for f in (through_layer, through_loop)], 3)
    times = {"layer, ms": 1e3 * ours, "loop, ms": 1e3 * loop, "speed against the loop": loop / ours}
    return row | {name: f"{value:.4g}" for name, value in times.items()}


def all_sizes() -> Iterator[dict[str, Any]]:
    return (one_size(*size) for size in SIZES)
