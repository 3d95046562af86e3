"""Both devices that give a power spectrum are found, however sharp or long it is."""

import math

import flawed
import numpy as np
import pytest
import simulated as sim

import qornn_torch as q
from qornn_torch.lab import Transmission, fit
from qornn_torch.optics import BeamSplitter, Loss, PhaseShifter, Trained

from support import close


@pytest.mark.parametrize(
    ("finesse", "points", "has_drop"),
    [
        (8, 400, False),
        (400, 4001, False),
        (1e6, 400, False),
        (1e3, 40_000, False),
        (2e4, 1500, True),
    ],
)
def test_both_twins_are_found(finesse, points, has_drop):
    assert flawed.twins_are_found(np.random.default_rng(0), finesse, points, has_drop)


def test_a_saved_setup_is_refitted_with_its_twin():
    hertz = flawed.CARRIER + np.linspace(-5e10, 5e10, 4001)
    power = flawed.add_drop(hertz, 1, 0, 2.2, 99.5)[0] + np.random.default_rng(0).normal(
        0, 0.005, 4001
    )
    first = fit(flawed.shipped("ring.yaml"), Transmission(hertz, power))
    again = fit(first.circuit, Transmission(hertz, power), starts=1)
    for found in (first, again):
        close(
            sorted(each["coupling"] for each in (found.values, *found.alternatives)), [0.5, 1], 0.02
        )
    assert not any("search was thin" in note for note in first.notes)
    assert any("search was thin" in note or "Only one start" in note for note in again.notes)


def test_two_rings_have_four_solutions():
    parts = []
    for ring, (low, high) in enumerate([(-1, 0), (0, 1)], 1):
        parts += [BeamSplitter(0, ring, theta=Trained(0, 1, name=f"theta{ring}"))]
        parts += [PhaseShifter(ring, phi=Trained(low, high)), Loss(ring, efficiency=Trained(0, 1))]
    both = sim.ring_response(sim.CYCLES, 0.2, -0.3, 0.9) * sim.ring_response(
        sim.CYCLES, 0.3, 0.2, 0.97
    )
    power = np.abs(both) ** 2 + np.random.default_rng(0).normal(0, 0.003, 301)
    found = fit(q.Circuit(1, [1, 1], parts), Transmission(sim.CYCLES, power))
    thetas = sorted(
        (round(v["theta1"], 2), round(v["theta2"], 2)) for v in (found.values, *found.alternatives)
    )
    twins = math.acos(0.9**0.5), math.acos(0.97**0.5)
    close(thetas, [(a, b) for a in (0.2, twins[0]) for b in (twins[1], 0.3)], 0.01)
    assert len(found.resonances) == 2


def test_each_alias_of_the_round_trip_has_its_twin():
    generator, near = np.random.default_rng(1), flawed.CARRIER + np.linspace(-3e9, 3e9, 301)
    records = [
        Transmission(
            hertz, flawed.add_drop(hertz, 1, 0, 0, 98)[0] + generator.normal(0, 0.005, 301)
        )
        for hertz in (near, near + 1e11)
    ]
    found = fit(flawed.shipped("ring.yaml") | {"time_step": {"train": ["5 ps", "35 ps"]}}, *records)
    every = sorted(
        (round(v["time_step"]), round(v["coupling"])) for v in (found.values, *found.alternatives)
    )
    assert every == [(10, 1), (10, 2), (20, 2), (20, 4), (30, 3), (30, 6)]
