"""Data that break what a fit takes for granted never pass for explained."""

import math

import flawed
import numpy as np
import pytest
import simulated as sim
from simulated import CYCLES

import qornn_torch as q
from qornn_torch.lab import Counts, Homodyne, NoiseSpectrum, Transmission, fit
from qornn_torch.lab.likelihoods.likelihood import Check
from qornn_torch.lab.result.verdict import verdict_of
from qornn_torch.optics import Loss, Trained

from support import close

THERMAL = q.Circuit(1, [], [Loss(0, efficiency=0, thermal_photons=Trained(0, 5, start=1))])


def rng(seed=0):
    return np.random.default_rng(seed)


def failing(setup, *records):
    found = fit(setup, *records, starts=1)
    assert found.p_value < 1e-3
    assert found.verdict.startswith("The model fails")
    return found


@pytest.mark.parametrize("steps", [3000, 20_000])
def test_a_drifting_phase_fails_and_shows_in_the_figure(steps):
    drifting = Homodyne(flawed.squeezed(rng(), np.linspace(-0.4, 0.4, steps)))
    steady = Homodyne(flawed.squeezed(rng(1), np.full(steps, math.pi / 2)), math.pi / 2)
    found = failing(flawed.squeezer(flawed.SQUEEZER), drifting, steady)
    assert "record 1 (it is not stationary" in found.verdict
    (axes,) = [each for each in found.plot().axes if each.get_title() == "1: along the record"]
    variances = axes.lines[0].get_ydata()
    assert variances[[0, -1]].min() > 1.5 * variances[7:9].mean()


def test_a_drift_of_a_narrow_line_fails():
    x, p = (sim.opo_trace(rng(1 + sign), (100_000,), sign) for sign in (1, -1))
    angle = np.linspace(-0.25, 0.25, 100_000)
    found = failing(sim.opo(known=sim.OPO), Homodyne(x * np.cos(angle) + p * np.sin(angle)))
    assert "near resonance changes" in found.notes[0]


def test_drifting_counts_fail():
    fading = np.linspace(1, 0.7, 20_000)[:, None]
    for setup, shots in (
        (sim.pairs(sim.PAIRS), sim.pair_shots(rng(), 20_000)),
        (sim.lamp(sim.LAMP), sim.lamp_shots(rng(), 20_000, 12)),
    ):
        assert "not stationary" in failing(setup, Counts(rng(1).binomial(shots, fading))).verdict


@pytest.mark.parametrize(("shape", "efficiency"), [((20_000,), 0.3), ((1000,), 1), ((3000, 8), 1)])
def test_a_photon_is_no_thermal_state(shape, efficiency):
    photons = np.sqrt(rng().chisquare(3, shape)) * rng(1).choice([-1, 1], shape)
    samples = efficiency**0.5 * photons + (1 - efficiency) ** 0.5 * rng(2).normal(size=shape)
    if len(shape) == 2:  # One step of each run, among thermal ones of the same variance.
        samples = np.where(np.arange(8) == 5, samples, rng(3).normal(0, 3**0.5, shape))[..., None]
    assert "not Gaussian" in failing(THERMAL, Homodyne(samples)).verdict


def test_a_stray_count_is_named_by_its_line_and_dropped_only_if_asked():
    shots = sim.pair_shots(rng(), 20_000)
    clean = fit(sim.pairs(sim.PAIRS), Counts(np.delete(shots, [50, 1234], 0)), starts=1)
    shots[1234, 1] = 255
    np.savetxt("a.csv", shots, "%d", ",", header="a,b", comments="")
    found = failing(sim.pairs(sim.PAIRS), Counts.from_file("a.csv", skip=50))
    assert "row 1234 (line 1236 of the file) reaches 255 in column 1" in found.notes[0]
    assert "skip=[50, 1234]" in found.notes[0]
    close(found.errors["r"] / clean.errors["r"], 1, 0.05)
    assert (
        fit(sim.pairs(sim.PAIRS), Counts.from_file("a.csv", skip=[50, 1234]), starts=1).values
        == clean.values
    )


def test_strays_are_named_in_many_bins_and_where_only_the_model_rules_them_out():
    shots = sim.lamp_shots(rng(), 5000, 40)
    shots[77] = 1
    assert "row 77 " in failing(sim.lamp(sim.LAMP), Counts(shots, clicks=True)).notes[0]
    shots = rng().binomial(sim.pair_shots(rng(), 20_000), 0.1)
    shots[9] = 7, 0
    assert "counts 7 0 of row 9 " in failing(sim.pairs(), Counts(shots)).notes[0]


@pytest.mark.parametrize(("rows", "value"), [([40], 50), ([0], 0.7), ([298, 299, 300], 0)])
def test_wild_points_of_a_sweep_are_named(rows, value):
    power = np.abs(sim.ring_response(CYCLES)) ** 2 + rng().normal(0, 0.01, 301)
    power[rows] = value
    assert f"skip={rows}" in failing(sim.ring(sim.RING), Transmission(CYCLES, power)).notes[0]
    found = fit(sim.ring(sim.RING), Transmission(CYCLES, power, skip=rows), starts=1)
    assert "explains the data" in found.verdict


def test_a_spur_and_a_spike_are_named_and_single_powers_are_no_strays():
    cycles = np.linspace(0.002, 0.2, 2000)
    power, setup = (
        sim.opo_spectrum(cycles, -1) * rng().exponential(size=2000),
        sim.opo(known=sim.OPO),
    )
    assert (
        "explains the data" in fit(setup, NoiseSpectrum(cycles, power, "90 deg"), starts=1).verdict
    )
    power[700] = 1000
    assert "row 700 " in failing(setup, NoiseSpectrum(cycles, power, "90 deg")).notes[0]
    trace = sim.opo_trace(rng(), (20_000,), -1)
    trace[777] = 12
    assert "step 777 " in failing(setup, Homodyne(trace, "90 deg")).notes[0]


def test_all_tests_together_reject_at_the_stated_rate_and_the_words_follow():
    generator, p_values = rng(), []
    for _ in range(2000):
        records = [
            [
                Check(generator.chisquare(8), 8, is_rough=number < 2),
                Check.extra(generator.uniform(), "a fault", "advice"),
            ]
            for number in range(4)
        ]
        verdict = verdict_of(records)
        assert ("explains the data (" in verdict.words) == (verdict.p_value >= 0.01)
        p_values.append(verdict.p_value)
    assert 0.035 < np.mean(np.less(p_values, 0.05)) < 0.06


def test_a_spike_in_a_vacuum_trace_is_blamed_on_it():
    cycles, setup = np.linspace(0.002, 0.2, 200), sim.opo(known=sim.OPO)
    power, vacuum = rng().gamma(400, 1 / 400, (2, 200))
    vacuum[70] = 5
    record = NoiseSpectrum(cycles, sim.opo_spectrum(cycles, -1) * power, "90 deg", vacuum=vacuum)
    assert "The vacuum trace has a spike there" in failing(setup, record).notes[0]
    vacuum = rng(1).normal(size=10_000)
    vacuum[70] = 15
    record = Homodyne(flawed.squeezed(rng(), np.zeros(5000)), vacuum=vacuum)
    assert "vacuum trace's sample at step 70 " in failing(flawed.squeezer(), record).notes[0]
