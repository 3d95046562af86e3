"""Likelihoods and photon statistics, each beside its baseline."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from thewalrus import quantum
from timing import per_call, side_by_side
from torch import Tensor

import qornn_torch as q
from qornn_torch.optics import BeamSplitter, Loss, Squeezer, Trained

F64 = torch.float64
SAMPLES, LOOP_SAMPLES = 1_000_000, 2_000


def oscillator() -> q.Circuit:
    parts = [
        BeamSplitter(0, 1, theta=Trained(start=0.5)),
        Squeezer(1, r=Trained(start=0.08)),
        Loss(1, efficiency=Trained(start=0.96)),
        Loss(0, efficiency=Trained(start=0.8)),
    ]
    return q.Circuit(1, [1], parts, dtype=F64)


def kalman_loop(circuit: q.Circuit, record: Tensor) -> Tensor:
    """The log-likelihood of a record of x, one step at a time."""
    A, B, C, D, _, noise = circuit.system()
    looped, direct = torch.cat([C[:1], A]), torch.cat([D[:1], B])
    added = direct @ direct.T + noise[[0, 2, 3]][:, [0, 2, 3]]
    mean, cov, total = A.new_zeros(2), torch.eye(2, dtype=F64), 0.0
    for sample in record[:, 0]:
        joint, expected = looped @ cov @ looped.T + added, looped @ mean
        surprise, gain = sample - expected[0], joint[1:, 0] / joint[0, 0]
        total = total + surprise**2 / joint[0, 0] + joint[0, 0].log()
        mean, cov = expected[1:] + gain * surprise, joint[1:, 1:] - gain[:, None] * joint[0, 1:]
    return -(total + len(record) * math.log(math.tau)) / 2


def lossy_squeezers(modes: int, shift: float) -> q.GaussianState:
    state = q.product(*map(q.squeezed, torch.linspace(0.3, 0.8, modes, dtype=F64)))
    state = q.apply_gate(state, q.interferometer(q.haar_unitary(modes, dtype=F64)), range(modes))
    return q.displace(q.attenuate(state, 0.6), torch.full((2 * modes,), shift, dtype=F64))


def timed(*functions: Callable[[], Any]) -> list[float]:
    return side_by_side([partial(per_call, function, 0.2) for function in functions], 3)


def row(work: str, ours: float, baseline: str, theirs: float) -> dict[str, Any]:
    times = {"ms": f"{1e3 * ours:.3g}", "baseline": baseline, "its ms": f"{1e3 * theirs:.4g}"}
    return {"work": work, **times, "speed against it": f"{theirs / ours:.3g}"}


def require_equal(ours: Any, theirs: Any) -> None:
    if not np.allclose(ours, theirs, rtol=1e-10, atol=1e-10):
        raise SystemExit("The baseline computes something else.")


def beside_baselines() -> Iterator[dict[str, Any]]:
    circuit = oscillator()
    record = circuit.homodyne(q.vacuum(1, (SAMPLES,), dtype=F64)).detach()
    short = record[:LOOP_SAMPLES]
    require_equal(circuit.log_likelihood(short).item(), kalman_loop(circuit, short).item())
    ours, loop = timed(
        lambda: circuit.log_likelihood(record).backward(),
        lambda: kalman_loop(circuit, short).backward(),
    )
    baseline = f"Kalman loop, scaled from {LOOP_SAMPLES:,} samples"
    yield row("likelihood of 1e6 samples, backward", ours, baseline, loop * SAMPLES / LOOP_SAMPLES)

    for modes, cutoff in ((2, 12), (3, 8), (4, 5)):
        for shift in (0.0, 0.3):
            state = lossy_squeezers(modes, shift)
            given = state.mean.numpy(), state.cov.numpy()
            require_equal(
                q.photon_distribution(state, cutoff), quantum.probabilities(*given, cutoff)
            )
            ours, *theirs = timed(
                partial(q.photon_distribution, state, cutoff),
                partial(quantum.probabilities, *given, cutoff),
                partial(quantum.density_matrix, *given, cutoff=cutoff),
            )
            work = f"{modes} modes{', displaced' * bool(shift)}, cutoff {cutoff}"
            for name, seconds in zip(("probabilities", "density_matrix"), theirs, strict=True):
                yield row(work, ours, f"thewalrus' {name}", seconds)

    state = lossy_squeezers(216, 0.0)
    total = partial(q.photon_distribution, state, 220, [range(216)])
    require_equal(total() @ torch.arange(220.0, dtype=F64), q.mean_photons(state).sum())
    ours, theirs = timed(total, partial(torch.linalg.eigh, state.cov))
    yield row("total of 216 modes, cutoff 220", ours, "eigh of the covariance", theirs)
