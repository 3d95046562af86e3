"""A result says in words and pictures whether it can be trusted."""

import math

import numpy as np
import pytest
import simulated as sim
from simulated import CYCLES

import qornn_torch as q
from qornn_torch.lab import Counts, Homodyne, Transmission, fit
from qornn_torch.optics import (
    Loss,
    PhaseShifter,
    Squeezer,
    Trained,
)

from support import close


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.slow
def test_a_wrong_model_fails_in_plain_words():
    shots = sim.pair_shots(rng(), 100_000) + rng(1).poisson(0.02, (100_000, 2))
    two_dips = np.abs(sim.ring_response(CYCLES) * sim.ring_response(CYCLES, phi=-0.4)) ** 2
    for setup, records in (
        (sim.pairs(), [Counts(shots)]),
        (sim.lamp(sim.LAMP), [Counts(np.roll(sim.lamp_shots(rng(), 20_000, 16), 1, 1))]),
        (sim.opo(), [Homodyne(1.05 * sim.opo_trace(rng(), (100_000,), -1), "90 deg")]),
        (sim.ring(), [Transmission(CYCLES, two_dips + rng().normal(0, 0.01, 301))]),
    ):
        found = fit(setup, *records, starts=4)
        assert found.p_value < 1e-3
        assert "fails" in found.verdict
        assert "can't be trusted" in found.verdict


def test_a_value_at_its_end_is_marked_and_one_without_effect_is_undetermined():
    parts = [Squeezer(0, r=Trained(0, 1, name="r")), PhaseShifter(0, phi=Trained(name="phi"))]
    lossy = Loss(0, efficiency=Trained("50 %", "90 %", name="seen"))
    pairs = rng().negative_binomial(0.5, math.cosh(0.6) ** -2, 5000)
    found = fit(q.Circuit(1, [], [*parts, lossy]), Counts(rng(1).binomial(2 * pairs, 0.92)))
    assert found.undetermined == ["phi"]
    close((found.values["seen"], found.interval("seen")[1]), (90, 90), 1e-4)
    assert "at the end of its range" in repr(found).splitlines()[3]


def test_notebook_shows_the_table_and_figure():
    found = fit(sim.pairs(), Counts(sim.pair_shots(rng(), 2000)))
    assert f"<td>r</td><td>{found.values['r']:.3f}</td>" in found._repr_html_()
    labels = [axes.get_ylabel() for axes in found.plot().axes]
    assert labels == ["shots", "residual / noise", "mean photon number", "residual / noise"]
