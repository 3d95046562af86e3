"""``transmit`` beside Strawberry Fields, and ``herald`` beside thewalrus and Mr Mustard."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectors import require_equal, row, timed
from thewalrus import quantum
from timing import per_call
from torch import Tensor
from updates import run_peer

import qornn_torch as q
from qornn_torch import fock
from qornn_torch.hardware import import_strawberryfields
from qornn_torch.optics import BeamSplitter, Loss, PhaseShifter
from qornn_torch.tasks import QCE

F64 = torch.float64
LOOPS, EFFICIENCY, PHOTONS = ((0.7, 0.4), (1.1, -0.9)), 0.9, 3
CUTOFF, BATCH = 30, 64


def beside(ours: Callable[[], Any], theirs: Callable[[], Any]) -> list[float]:
    """Seconds, once the results agree. A baseline that takes seconds is timed only once."""
    require_equal(ours(), theirs())
    if (once := per_call(theirs, 0.01)) > 2:
        return [*timed(ours), once]
    return timed(ours, theirs)


def strawberry_fields(modes: int) -> np.ndarray:
    """The last output. With three modes each pulse takes the place of the one before."""
    sf = import_strawberryfields()
    program, ops = sf.Program(modes), sf.ops
    with program.context as wires:
        for step in range(PHOTONS):
            pulse = wires[min(2 + step, modes - 1)]
            ops.Fock(1) | pulse
            for loop, (theta, phi) in zip(wires, LOOPS, strict=False):
                ops.BSgate(theta, 0) | (pulse, loop)
                ops.Rgate(phi) | loop
                ops.LossChannel(EFFICIENCY) | loop
    engine = sf.Engine("fock", backend_options={"cutoff_dim": PHOTONS + 1})
    return engine.run(program).state.reduced_dm(modes - 1)


def transmission() -> Iterator[dict[str, Any]]:
    parts: list[Any] = []
    for wire, (theta, phi) in enumerate(LOOPS, 1):
        parts += [BeamSplitter(0, wire, theta=theta), PhaseShifter(wire, phi=phi)]
        parts += [Loss(wire, efficiency=EFFICIENCY)]
    loops, photon = q.Circuit(1, [1, 1], parts, dtype=F64), fock.number(1, 2, dtype=F64)
    ours = partial(fock.transmit, loops, photon.expand(PHOTONS, 1, 2, 2), PHOTONS - 1, PHOTONS + 1)
    for modes, name in ((2 + PHOTONS, "a mode for each pulse"), (3, "one mode for all pulses")):
        seconds, theirs = beside(ours, partial(strawberry_fields, modes))
        yield row("3 photons through 2 loops", seconds, f"Strawberry Fields, {name}", theirs)

    ring = QCE(channel=str(Path(__file__).parent.parent / "configs" / "ring.csv")).link
    link = q.Cascade(ring, q.QORNN(1, 3, "chain", dtype=F64).requires_grad_(False))
    for name, pulse in (("photons", photon), ("cats", fock.cat(1.5, 20, -1, dtype=F64))):
        trains = (pulse.expand(count, 1, -1, -1) for count in (200, 20))
        many, few = timed(*(partial(fock.transmit, link, p, len(p) - 1, 24) for p in trains))
        yield row(f"200 {name} through ring and decoder", many, f"20 {name}", few)


def kitten() -> q.GaussianState:
    state = q.product(q.vacuum(1, dtype=F64), q.squeezed(-1.0, dtype=F64))
    state = q.apply_gate(state, q.beam_splitter(math.acos(0.97**0.5), dtype=F64))
    return q.attenuate(q.attenuate(state, 0.6, modes=[0]), 0.9, modes=[1])


def grid_state() -> q.GaussianState:
    """Both circuits are those of thewalrus' gallery."""
    state = q.product(*(q.squeezed(r, dtype=F64) for r in (-1.38155106, -1.21699567, 0.7798817)))
    angles = [(1.04182349, 1.48353639), (0.87702211, 1.6962906), (0.90243916, -0.24251599)]
    for modes, pair in zip([(0, 1), (1, 2), (0, 1)], angles, strict=True):
        state = q.apply_gate(state, q.beam_splitter(*pair, dtype=F64), modes)
    return q.attenuate(q.apply_gate(state, q.squeezer(0.1958, dtype=F64), [2]), 0.95)


def unnormalized(state: Any, results: dict[int, int]) -> Tensor:
    rho, probability = fock.herald(state, results, CUTOFF)
    return rho * probability[..., None, None]


def gradients(state: q.GaussianState, results: dict[int, int]) -> Tensor:
    cov = state.cov.repeat(BATCH, 1, 1).requires_grad_()
    element = unnormalized((cov, state.mean), results)[:, 1, 1].real
    return torch.autograd.grad(element.sum(), cov)[0]


def from_whole_tensor(mean: np.ndarray, cov: np.ndarray, results: dict[int, int]) -> np.ndarray:
    index = [count for count in results.values() for _ in range(2)]
    return quantum.density_matrix(mean, cov, cutoff=CUTOFF)[*index]


def mr_mustard(state: q.GaussianState, results: dict[int, int], gradient: bool) -> Any:
    problem = {"mean": state.mean.numpy(), "cov": state.cov.numpy(), "counts": [*results.values()]}
    found = run_peer("mrmustard", problem | {"cutoff": CUTOFF, "gradient": gradient}, "_herald")
    return found and (np.tensordot([1, 1j], found["parts"], 1), found["seconds"])


def heralding() -> Iterator[dict[str, Any]]:
    warnings.filterwarnings("ignore", "A cutoff of")
    for name, state, results in (
        ("kitten", kitten(), {0: 1}),
        ("grid", grid_state(), {0: 5, 1: 7}),
    ):
        given, work = (state.mean.numpy(), state.cov.numpy()), f"lossy {name} state"
        ours, batched = partial(unnormalized, state, results), partial(gradients, state, results)
        routes = {"post_select": partial(quantum.density_matrix, *given, results, cutoff=CUTOFF)}
        if state.modes == 2:  # For three modes the tensor takes 11 GiB.
            routes["whole tensor"] = partial(from_whole_tensor, *given, results)
        for route, theirs in routes.items():
            seconds, baseline = beside(ours, theirs)
            yield row(work, seconds, f"thewalrus, {route}", baseline)

        peers = [mr_mustard(state, results, gradient) for gradient in (False, True)]
        alone, together = timed(ours, batched)
        batch = f"{BATCH} of them, with gradients"
        yield row(batch, together, f"{BATCH} calls without", BATCH * alone)
        if None not in peers:
            (rho, seconds), (slopes, gradient_seconds) = peers
            require_equal(ours(), rho)
            require_equal(batched()[0], (slopes + slopes.T) / 2)
            yield row(work, alone, "Mr Mustard", seconds)
            yield row(batch, together, "Mr Mustard, one by one", BATCH * gradient_seconds)
