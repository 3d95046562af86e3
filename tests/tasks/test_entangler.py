import math

import numpy as np
import pytest
import torch
from thewalrus.quantum import log_negativity, photon_number_mean

import qornn_torch as q
from qornn_torch.tasks import Entangler

import oracle
from support import F64, close, fit, race


def pair_with_thewalrus(circuit, first, spacing):
    stage = {"matrix": circuit.matrix, "efficiency": circuit.loop_efficiency}
    joint = oracle.unrolled([stage], 1, [np.eye(2)] * (first + spacing + 1))
    return oracle.part(joint, [first, first + spacing])


@pytest.mark.parametrize(("memory", "spacing", "best"), [(1, 1, 0.4203), (3, 4, 0.1995)])
def test_best_known_value_is_reached_and_thewalrus_agrees(memory, spacing, best):
    outcome = fit(Entangler(memory, spacing, restarts=8), updates=500).conclude()
    summary = outcome.summary
    assert best - 0.002 < summary["value"] < summary["bound"] == math.log(math.pi / 2)
    cov, mean = pair_with_thewalrus(outcome.circuit, 120, spacing)
    close(summary["value"], log_negativity(cov, [0]).real)
    close(summary["mean_photons"], photon_number_mean(mean, cov, 0))
    close(summary["squeezing_db"], 20 * np.log10(np.linalg.norm(outcome.circuit.matrix, 2)))


def test_transient_objective_is_the_papers_and_the_value_stays_the_steady_one():
    outcome = fit(
        Entangler(2, 1, transient=3, restarts=4, loop_efficiency=0.7), updates=100
    ).conclude()
    early, late = (pair_with_thewalrus(outcome.circuit, first, 1)[0] for first in (3, 100))
    close(outcome.summary["transient_log_negativity"], log_negativity(early, [0]).real)
    close(outcome.summary["value"], log_negativity(late, [0]).real)
    assert abs(outcome.summary["value"] - outcome.summary["transient_log_negativity"]) > 1e-5


def test_training_reaches_the_cap_on_squeezing_and_stops_there():
    summary = fit(Entangler(max_squeezing_db=1, restarts=4), updates=200).conclude().summary
    assert 0.99 < summary["squeezing_db"] <= 1 + 1e-9


@pytest.mark.parametrize("transient", [None, 10])
def test_amplifying_member_is_steered_back(transient):
    task = Entangler(restarts=1, transient=transient)
    amplifier = q.two_mode_squeezer(0.6, dtype=F64) @ q.beam_splitter(0.3, dtype=F64)
    task.layer.parameterization.assign(amplifier)
    assert task.score(None).isnan().all()
    assert fit(task, updates=100).conclude().summary["spectral_radius"] < 1


@pytest.mark.parametrize(
    "options", [{}, {"circuit": "reservoir", "loop_efficiency": 0.8, "loop_thermal_photons": 0.1}]
)
def test_compiled_cost_equals_the_plain_one(options, monkeypatch):
    task = Entangler(2, 3, restarts=40, **options)
    for parameter in task.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    results = []
    for switch in "10":
        monkeypatch.setenv("QORNN_COMPILE", switch)
        cost = task.cost(None)
        results.append((cost, *torch.autograd.grad(cost.sum(), list(task.parameters()))))
    close(*results, 1e-7)


def test_race_reaches_the_best_known_value():
    assert race(Entangler(2, 3, restarts=30))["value"] > 0.1535 - 5e-5
