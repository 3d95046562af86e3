"""Formulas and resonances have the errors that follow from the unknowns'."""

import math

import flawed
import numpy as np
import pytest
import simulated as sim

import qornn_torch as q
from qornn_torch.lab import Counts, NoiseSpectrum, Transmission, fit
from qornn_torch.optics import BeamSplitter, Fixed, Loss, PhaseShifter, Trained

from support import close, read_json

HERTZ = flawed.CARRIER + np.linspace(-2e10, 2e10, 401)


def sweep(coupling=10, kept=95, hertz=HERTZ):
    power = flawed.add_drop(HERTZ, coupling, 0, 0.3, kept)[0]
    return Transmission(hertz, power + np.random.default_rng(0).normal(0, 0.005, 401))


def test_a_formula_and_a_resonance_follow_the_covariance():
    formulas = {"lost": "100 % - kept", "fsr": "1 / time_step"}
    found = fit(flawed.shipped("ring.yaml", **formulas), sweep())
    values, errors = found.values, found.errors
    close(found.derived["lost"], (100 - values["kept"], errors["kept"]), 1e-6)
    assert found.derived["fsr"] == (pytest.approx(100), 0)
    (resonance,) = found.resonances
    slopes = np.array([1 / (100 - values["coupling"]), 0, -1 / values["kept"]]) / math.tau / 1e-11
    width, error = resonance["linewidth"]
    close(error / (slopes @ found.covariance @ slopes) ** 0.5, 1, 1e-4)
    assert abs(width - 2.49322e9) < 3 * error < 3e7
    close(resonance["centre"][0] - flawed.CARRIER, values["phase"] / math.tau * 1e11, 1)
    close(resonance["loaded_q"][0] * width / resonance["centre"][0], 1, 1e-12)
    close(np.divide(resonance["finesse"], 1e11 / width), (1, error / width), 1e-6)
    found.save("fit")
    result = read_json("fit/result.json")
    close(result["derived"]["lost"]["alternatives"], [100 - found.alternatives[0]["kept"]], 1e-9)
    assert result["resonances"][0]["linewidth"] == {"value": width, "error": error}
    assert (result["units"]["lost"], result["units"]["fsr"]) == ("%", "GHz")
    assert "loaded Q" in repr(found)


def test_what_the_data_fix_has_an_error_though_its_parts_have_none():
    """A through port can't tell the second coupler from the loss."""
    formulas = {"left": "kept * (100 % - drop_coupling)", "twice": "2 * kept"}
    found = fit(flawed.shipped("add_drop.yaml", **formulas), sweep(5, 85))
    ring = fit(flawed.shipped("ring.yaml"), sweep(5, 85))
    assert found.derived["twice"][1] == found.errors["kept"] == math.inf
    close(found.derived["left"][1] / ring.errors["kept"], 1, 0.01)
    close(np.divide(found.resonances[0]["loaded_q"], ring.resonances[0]["loaded_q"]), [1, 1], 0.01)


def test_at_critical_coupling_the_linewidth_is_as_well_known():
    found = fit(flawed.shipped("ring.yaml", left="1 - coupling"), sweep(10, 90))
    width, error = found.resonances[0]["linewidth"]
    assert abs(width + math.log(0.9) / math.pi / 1e-11) < 3 * error < 0.01 * width
    close(found.derived["left"][1] / found.errors["coupling"], 1, 0.05)


def test_a_setting_with_an_error_tells_two_solutions_apart():
    parts = [BeamSplitter(0, 1, theta=Fixed(0.3, 0.1)), PhaseShifter(1, phi=Trained(name="phi"))]
    circuit = q.Circuit(1, [1], [*parts, Loss(1, efficiency=Fixed(0.9, 0.05))], time_step="10 ps")
    found = fit(circuit, sweep())
    assert list(found.values) == ["phi"]
    row = next(line for line in repr(found).splitlines() if line.startswith("parts[2].efficiency"))
    close(sorted(map(float, row.split()[1:4:2])), [0.9, 0.95], 0.002)
    assert found.derived["parts[2].efficiency"][1] < 0.001


def test_a_ring_of_two_loops_has_the_range_of_both_and_detunings_give_no_q():
    parts = [BeamSplitter(0, 1, theta=Trained(0, 1)), PhaseShifter(1, phi=Trained(-1, 1))]
    parts += [Loss(1, efficiency=Trained(0, 1)), q.optics.Delay(1, steps=3)]
    found = fit(q.Circuit(1, [2], parts, time_step="2 ps"), sweep(hertz=HERTZ - flawed.CARRIER))
    (resonance,) = found.resonances
    close(resonance["fsr"][0], 1e11, 1)
    close(resonance["linewidth"][0] / 2.49322e9, 1, 0.01)
    assert math.isnan(resonance["loaded_q"][0])


def test_a_note_is_printed_once_for_all_records():
    cycles, generator = np.linspace(0.002, 0.2, 100), np.random.default_rng(0)
    records = [
        NoiseSpectrum(
            cycles, sim.opo_spectrum(cycles, sign) * generator.gamma(n, 1 / n, 100), angle
        )
        for sign, angle, n in ((1, 0, 100), (-1, math.pi / 2, 10_000))
    ]
    (note,) = [n for n in fit(sim.opo(known=sim.OPO), *records, starts=1).notes if "sigma" in n]
    low, high = map(float, note.split("(")[1].split("%")[0].split(" to "))
    close([10 * low, high], [10, 10], 2)


def test_a_schedule_of_formulas_is_an_array():
    setup = sim.pairs(sim.PAIRS).setup.to_dict()
    setup["variables"]["both"] = ["b", "a"]
    found = fit(setup, Counts(sim.pair_shots(np.random.default_rng(0), 5000)), starts=1)
    close(found.derived["both"], [[of["b"], of["a"]] for of in (found.values, found.errors)], 1e-6)


@pytest.mark.slow
def test_noise_alone_has_no_resonance():
    power = 1 + np.random.default_rng(0).normal(0, 0.005, 401)
    found = fit(flawed.shipped("ring.yaml"), Transmission(HERTZ, power), starts=3)
    assert found.resonances == []
    assert any("nothing beyond its noise" in note for note in found.notes)
