import math

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, toeplitz
from thewalrus.quantum import vonneumann_entropy

import qornn_torch as q
from qornn_torch.dynamics.periodic import spectrum
from qornn_torch.nn.inputs import Window
from qornn_torch.tasks import Superadditivity
from qornn_torch.theory import stationary
from qornn_torch.theory.capacity import best_rate, noise_covariance

import oracle
from support import F64, close, fit, race


@pytest.mark.parametrize(
    ("phi", "photons", "baseline", "bound"),
    [
        (0.0, 1, 1.21716, 1.21716),
        (0.5, 1, 1.29397, 1.38273),
        (0.7, 0.3, 0.78056, 0.83266),
        (0.7, 1, 1.39800, 1.53044),
        (0.7, 3, 2.00753, 2.16316),
        (0.9, 1, 1.60194, 1.74120),
        (0.8, 1.5, 1.73767, 1.90904),
    ],
)
def test_baseline_and_bound_match_an_independent_implementation(phi, photons, baseline, bound):
    close(
        [best_rate(photons, phi, 3, 30, free).rate for free in (False, True)],
        [baseline, bound],
        1e-5,
    )


@pytest.mark.parametrize("photons", [1e-4, 1, 1e4])
def test_memoryless_channel_has_its_closed_form_capacity(photons):
    def g(n):
        return (n + 1) * math.log2(n + 1) - n * math.log2(n)

    expected = g(photons + photons / 3) - g(photons / 3)
    assert best_rate(photons, 0.0, 3, 4, True).rate == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("efficiency", "least"), [(1, 1.0899 - 0.002), (0.9, 1.07)])
def test_gain_is_reached_within_the_budget_and_thewalrus_agrees(efficiency, least):
    outcome = fit(Superadditivity(restarts=1, loop_efficiency=efficiency), updates=250).conclude()
    summary, circuit = outcome.summary, outcome.circuit
    assert least < summary["value"] < summary["bound"]

    stage = {"matrix": circuit.matrix, "efficiency": efficiency}
    carrier, _ = oracle.unrolled([stage], 1, [np.eye(2)] * 30)
    modulation = circuit.extras["modulation"].numpy()
    noise = 2 / 3 * block_diag(*(toeplitz(phi ** np.arange(30)) for phi in (0.7, -0.7)))
    nats = vonneumann_entropy(carrier + noise + modulation) - vonneumann_entropy(carrier + noise)
    close(summary["rate"], nats.real / math.log(2) / 30)
    close(np.trace(carrier + modulation) / 120 - 0.5, 1, 1e-12)
    assert np.linalg.eigvalsh(modulation).min() > -1e-12


def test_no_correlation_means_no_gain():
    summary = fit(Superadditivity(correlation=0, channel_uses=6), updates=200).conclude().summary
    assert 1 - 1e-6 < summary["value"] <= summary["bound"] + 1e-12
    close(summary["bound"], 1)


def test_carrier_past_the_budget_is_steered_back():
    task = Superadditivity(mean_photons=0.1, channel_uses=5, restarts=1)
    task.layer.parameterization.assign(q.two_mode_squeezer(0.6, dtype=F64))
    assert task.score(None).isnan().all()
    assert fit(task, updates=100).conclude().summary["carrier_photons"] < 0.1


def test_gradient_is_right_where_all_symplectic_eigenvalues_are_equal():
    task = Superadditivity(correlation=0, channel_uses=3, restarts=1)
    task.layer.parameterization.squeezing.data.zero_()
    # gradcheck moves its inputs in place, and these are the task's own parameters.
    assert torch.autograd.gradcheck(lambda *_: task.cost(None), tuple(task.parameters()))


@pytest.mark.parametrize(
    ("phi", "photons", "baseline", "bound"),
    [(0.5, 1, 1.29703, 1.38771), (0.7, 0.3, 0.78349, 0.83500), (0.9, 3, 2.44561, 2.66763)],
)
def test_stationary_baseline_and_bound_match_an_independent_implementation(
    phi, photons, baseline, bound
):
    close(
        [stationary.best_rate(photons, phi, 3, free).rate for free in (False, True)],
        [baseline, bound],
        5e-6,
    )


def test_stationary_bound_is_that_of_water_filling():
    close(stationary.best_rate(7.5, 0.7, 7.5, True).rate, 3.198925, 1e-6)


def test_unlimited_uses_come_within_a_thousandth_of_the_bound_and_are_the_limit_of_many():
    task = Superadditivity(2, channel_uses="unlimited")
    summary = race(task)
    assert 0.999 * summary["bound"] < summary["value"] < summary["bound"]
    # The entropy that 60 more steps add to the steady outputs is 60 times the stationary one.
    layer, entropies = task.conclude().best.layer, []
    for uses in (60, 120):
        cov = layer.steady_output(range(uses)).cov[0].detach() + noise_covariance(1, 0.7, 3, uses)
        entropies.append(vonneumann_entropy(cov.numpy()).real)
    carrier = stationary.entries(spectrum(layer.looped(Window(0, 1)), stationary.frequencies(512)))[
        0
    ]
    received, vacuum = (
        carrier + stationary.noise_spectrum(1, 0.7, 3, 512),
        torch.tensor([1.0, 1, 0, 0]).expand(512, 4),
    )
    close(
        stationary.rate(vacuum, 0 * vacuum, received - vacuum),
        np.diff(entropies)[0] / 60 / math.log(2),
        1e-4,
    )
