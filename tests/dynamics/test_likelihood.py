"""What follows a circuit to the laboratory's instruments: homodyne records and spectra."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import qornn_torch as q
from qornn_torch.optics import (
    BeamSplitter,
    Control,
    Delay,
    Displacement,
    Loss,
    PhaseShifter,
    Squeezer,
    Trained,
)

import oracle
from support import F64, close, random_layer, random_series

RECORD = [0.5, -1, 0.25, 2, 0, -0.75, 1.5, -0.5]


def opo(r=0.08, **options):
    parts = [BeamSplitter(0, 1, theta=0.5), Squeezer(1, r=r), Loss(1, efficiency=0.96)]
    return q.Circuit(1, [1], [*parts, Loss(0, efficiency=0.8)], dtype=F64, **options)


def dense(state, samples, angles):
    cov, mean = (np.asarray(part).real for part in state)
    rows = np.hstack([np.diag(f(np.ravel(angles))) for f in (np.cos, np.sin)])
    return multivariate_normal(rows @ mean, rows @ cov @ rows.T).logpdf(np.ravel(samples))


def test_reference_record():
    close(opo().log_likelihood(RECORD), -11.4816058739, 1e-11)
    close(opo().log_likelihood(np.array(RECORD)[:, None], steady=True), -11.4230213734, 1e-11)


@pytest.mark.parametrize("steps", [1, 2, 7, 13])
def test_schedules_controls_angles_and_ensembles_match_a_dense_normal(steps):
    parts = [
        Squeezer(0, r=[0.4, -0.2, 0.1]),
        BeamSplitter(0, 2, theta=Trained(), phi=Control(0)),
        Displacement(2, x=0.3, p=[0.1, -0.4]),
        BeamSplitter(1, 3, theta=0.7),
        Delay(1, steps=2),
        BeamSplitter(0, 1),
        Loss(2, efficiency=0.8, thermal_photons=0.3),
    ]
    circuit = q.Circuit(2, [3, 1], parts, ensemble=2, dtype=F64)
    series, controls = random_series(2, steps), torch.rand(steps, 1, dtype=F64)
    samples, angles = torch.randn(3, steps, 2, dtype=F64), 3 * torch.rand(steps, 2, dtype=F64)
    found = circuit.log_likelihood(samples, series, angles, controls=controls)
    assert found.shape == (2, 3)
    for member in range(2):
        state = oracle.unrolled_setup(circuit.to_dict(member), *series, controls)
        close(found[member], [dense(state, record, angles) for record in samples])


def test_layers_cascades_and_steady_schedules_match_a_dense_normal():
    samples, angles = torch.randn(37, 1, dtype=F64), np.full(37, 0.3)
    lossless = q.Circuit(1, [], [Squeezer(0, r=1.5), Delay(0, steps=3)], dtype=F64)
    cascade = q.Cascade(random_layer(1, 2, loop_efficiency=0.5, displacement=True), lossless)
    state = cascade.joint_output(q.vacuum(1, (37,), dtype=F64)).detach()
    close(cascade.log_likelihood(samples, angle=0.3), dense(state, samples, angles))
    pumped = opo(r=[0.2, 0.0, -0.1])
    found = pumped.log_likelihood(samples, angle=0.3, steady=True, start=2)
    close(found, dense(pumped.steady_output(range(2, 39)), samples, angles))


def test_gradient_of_a_long_record_matches_differences():
    samples = opo().homodyne(q.vacuum(1, (20_001,), dtype=F64))
    circuit = opo(Trained(start=0.05))
    circuit.log_likelihood(samples, steady=True).backward()
    above, below = (opo(0.05 + h).log_likelihood(samples, steady=True) for h in (1e-6, -1e-6))
    close(next(circuit.parameters()).grad[0], (above - below) / 2e-6, 1e-6)


def test_unsteady_members_and_bad_records():
    circuit = opo(Trained(0, 1), ensemble=2)
    next(circuit.parameters()).data[:, 0] = torch.tensor([-1.2, 1.2])
    assert circuit.log_likelihood(RECORD, steady=True, strict=False).isnan().tolist() == [0, 1]
    with pytest.raises(q.NoSteadyStateError):
        circuit.log_likelihood(RECORD, steady=True)
    for record in ([0.1, math.nan], np.zeros((4, 2)), []):
        with pytest.raises(q.InputError, match="samples"):
            circuit.log_likelihood(record)


def test_frequency_response_is_the_transform_of_the_impulse_response():
    parts = [BeamSplitter(0, 2, theta=0.9, phi=0.2), PhaseShifter(2, phi=0.7), Delay(0, steps=2)]
    parts += [BeamSplitter(1, 2, theta=0.5), Loss(2, efficiency=0.8)]
    ring = q.Circuit(2, ["6 ns"], parts, time_step="2 ns", dtype=F64)
    taps, cycles = ring.impulse_response(400).numpy(), np.array([-0.31, 0, 0.02, 0.4])
    phases = np.exp(-2j * np.pi * cycles[:, None] * np.arange(400))
    expected = np.einsum("fk,kij->fij", phases, taps[:, :2, :2] + 1j * taps[:, 2:, :2])
    close(ring.frequency_response(cycles), expected)
    close(ring.frequency_response(500 * cycles, unit="MHz"), expected)
    close(q.Cascade(ring, ring).frequency_response(cycles / 2, "GHz"), expected @ expected)


def test_spectra_take_units_and_refuse_what_has_none():
    timed = opo(time_step="10 ns")
    close(timed.noise_spectrum([0, 20], unit="MHz"), opo().noise_spectrum([0, 0.2]))
    close(10 * timed.noise_spectrum([0]).log10(), [[-4.1287]], 1e-4)
    for call, message in (
        (lambda: timed.frequency_response([0.1]), "squeezers"),
        (lambda: opo().noise_spectrum([1], unit="MHz"), "time_step"),
        (lambda: timed.noise_spectrum([1], unit="nm"), "unit must be"),
    ):
        with pytest.raises(q.InputError, match=message):
            call()
