"""Scoring a task over real devices, whose settings are off by their errors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from qornn_torch.optics.circuit import Circuit

VALIDATION, TEST = (1, 32), (2, 256)  # The seed and the number of each set of devices.
POLISHING = (3, 4)


def circuits_with_errors(task: nn.Module) -> list[Circuit]:
    return [m for m in task.modules() if isinstance(m, Circuit) and m.errors.shape[-1]]


def over_devices(task: nn.Module, score: Callable[[], Tensor], seed: int, count: int) -> Tensor:
    """``score()`` on each device, along a first axis. All restarts meet the same devices."""
    circuits, generator, scores = (
        circuits_with_errors(task),
        torch.Generator().manual_seed(seed),
        [],
    )
    try:
        for _ in range(count):
            for circuit in circuits:
                drawn = torch.randn(
                    circuit.errors.shape[-1], generator=generator, dtype=torch.float64
                )
                circuit.errors = drawn.to(circuit.errors).expand_as(circuit.errors)
            scores.append(score())
    finally:
        for circuit in circuits:
            circuit.clear_errors()
    return torch.stack(scores)


def over_polishing_devices(task: nn.Module, cost: Callable[[], Tensor]) -> Tensor:
    """The mean on a few devices that are always the same, each beside its mirror image."""
    if not (circuits := circuits_with_errors(task)):
        return cost()

    def of_both() -> Tensor:
        first = cost()
        for circuit in circuits:
            circuit.errors = -circuit.errors
        return (first + cost()) / 2

    return over_devices(task, of_both, *POLISHING).mean(0)


def usable_mean(scores: Tensor) -> Tensor:
    """For choosing: a device that is not usable counts as the worst that any restart has."""
    usable = scores.isfinite()
    worst = torch.where(usable, scores, torch.inf).min()
    return torch.where(usable.any(0), torch.where(usable, scores, worst).mean(0), torch.nan)


def report(scores: Tensor, ideal: float) -> dict[str, Any]:
    usable = scores[scores.isfinite()]
    deviation = float(usable.std())
    return {
        "count": len(scores),
        "unusable": len(scores) - len(usable),
        "mean": float(usable.mean()),
        "deviation": deviation,
        "standard_error": deviation / max(len(usable), 1) ** 0.5,
        "worst": float(usable.min()) if len(usable) else None,
        "ideal": ideal,
    }
