"""An instrument's flaw that a record names leaves the values and their errors right."""

import math

import flawed
import numpy as np
import pytest
import simulated as sim
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import qornn_torch as q
from qornn_torch.lab import Counts, Homodyne, NoiseSpectrum, Transmission, fit
from qornn_torch.optics import Displacement, Trained

from support import F64, close

HERTZ = np.linspace(1e6, 50e6, 201)
KNOWN_OPO = flawed.shipped("opo.yaml", flawed.LAB_OPO)


def rng(seed=0):
    return np.random.default_rng(seed)


def pulls(found, truth):
    return np.array([(found.values[name] - v) / found.errors[name] for name, v in truth.items()])


@pytest.mark.parametrize("kind", flawed.KINDS)
def test_truth_is_found(kind):
    setup, truth, simulate = flawed.KINDS[kind]
    is_slow = any(word in kind for word in ("scan", "jitter", "shared"))
    records = simulate(rng())
    found = fit(setup(known=truth), *records, starts=1) if is_slow else fit(setup(), *records)
    assert np.abs(pulls(found, truth)).max() < 3.5, found
    assert "explains the data" in found.verdict
    assert not found.undetermined


@pytest.mark.slow
def test_errors_cover_the_noise_of_shared_traces():
    """Without that noise they would be 1.3 times too small or more."""
    every = [
        pulls(fit(KNOWN_OPO, *flawed.opo_spectra(rng(seed)), starts=1), flawed.LAB_OPO)
        for seed in range(1, 13)
    ]
    assert 0.75 < np.sqrt(np.mean(np.square(every))) < 1.2


@pytest.mark.slow
def test_one_vacuum_trace_is_worth_less_than_one_for_each():
    def efficiency_error(vacuum_of):
        records = [
            NoiseSpectrum(HERTZ, power, f"{angle} deg", vacuum=vacuum_of(number), jitter=0.035)
            for number in range(4)
            for (pump, angle), power in flawed.opo_powers(rng(number), HERTZ, clearance=90)[
                2
            ].items()
            if pump == 50
        ]
        return fit(KNOWN_OPO, *records, starts=1).errors["efficiency"]

    def trace(seed):
        return flawed.opo_powers(rng(10 + seed), HERTZ, clearance=90)[0]

    # Four repeats average the signal's noise but not that of one trace: 5/4 against 2/4.
    close(efficiency_error(lambda _: trace(0)) / efficiency_error(trace), 2.5**0.5, 0.2)


def test_dark_noise_passes_for_a_loss_unless_it_is_given():
    vacuum, dark, spectra = flawed.opo_powers(rng(), HERTZ, averages=10_000)
    for given, efficiency in ((dark, 85), (None, 82)):
        options = {"vacuum": vacuum, "dark": given, "jitter": "35 mrad"}
        records = [NoiseSpectrum(HERTZ, spectra[50, a], f"{a} deg", **options) for a in (0, 90)]
        found = fit(KNOWN_OPO, *records, starts=1)
        close(found.values["efficiency"], efficiency, 0.5)
    assert "No part uses jitter, and no record names it in an option." in found.notes


def test_jitter_and_dark_noise_give_a_short_trace_the_covariance_of_the_formulas():
    cycles, share = np.arange(4096) / 4096, (1 - math.exp(-2 * 0.3**2)) / 2
    light = (1 - share) * sim.opo_spectrum(cycles, 1) + share * sim.opo_spectrum(cycles, -1)
    normal = multivariate_normal(cov=toeplitz(np.fft.ifft(0.8 * light + 0.2).real[:20]))
    circuit, costs = sim.opo(known=sim.OPO, dtype=F64), []
    samples = [each - each.mean() for each in rng().normal(size=(2, 20))]
    for each in samples:
        likelihood = Homodyne(each, dark=0.2, jitter=0.3).likelihood(circuit)
        nothing = circuit.errors.new_zeros(1, 0)
        costs.append(likelihood.cost(likelihood.predict(circuit._at({}, 1), nothing)).item())
    close(costs, -2 * normal.logpdf(samples) - 20 * (1 + math.log(math.tau)), 1e-8)


def test_a_displaced_trace_keeps_its_mean_behind_a_filter_and_dark_noise():
    def seen(light):
        slow = np.convolve(light, [0.6, 0.3, 0.1], "valid")
        return 5 + 2 * (slow + rng(len(light)).normal(0, 0.3, len(slow)))

    circuit = q.Circuit(1, [], [Displacement(0, x=Trained(0, 9, name="x"))], dtype=F64)
    mean = float(q.Circuit(1, [], [Displacement(0, x=2)]).steady_output().mean[0])
    traces = {"vacuum": seen(rng(1).normal(size=200_001)), "dark": seen(np.zeros(200_002))}
    found = fit(circuit, Homodyne(seen(rng(2).normal(mean, 1, 50_000)), **traces), starts=1)
    assert abs(found.values["x"] - 2) < 3 * found.errors["x"] < 0.1


def test_pulses_are_weighed_and_a_window_that_misses_them_is_told():
    raw = flawed.scope_trace(rng(), quadratures := rng(1).normal(0, 2, 5000))
    close(Homodyne(raw, pulse=flawed.PULSE).samples.flatten(), quadratures, 1e-12)
    equal = Homodyne(raw[:-3], np.repeat(np.arange(5000) / 5000, 8)[:-3], pulse=8)
    close(equal.samples.flatten(), raw.reshape(-1, 8).sum(1)[:-1] / 8**0.5, 1e-12)
    close(equal.angle.flatten(), np.arange(4999) / 5000)
    assert "5 are left over" in equal.reading
    found = fit(
        flawed.squeezer(), Homodyne(raw, "90 deg", pulse=np.roll(flawed.PULSE, 4)), starts=1
    )
    assert any("at sample 3 of a step" in note for note in found.notes)
    assert "the pulse's window" in [axes.get_title() for axes in found.plot().axes]


def test_a_filter_that_a_scan_can_not_undo_is_told():
    with pytest.warns(q.InputWarning, match="dark noise has another spectrum"):
        flawed.scanned(rng(), taps=([0.3], [1, -0.7]), dark=0.3)[0].likelihood(flawed.squeezer())


@pytest.mark.parametrize("in_db", [True, False])
def test_a_file_in_db_gets_the_baseline_that_it_has(in_db):
    hertz, x = flawed.CARRIER + np.linspace(-3e10, 3e10, 401), np.linspace(-1, 1, 401)
    envelope = 10 ** (-0.8 * (x - 0.3) ** 2) if in_db else 1 - 0.5 * (x - 0.3) ** 2
    levels = 10 * np.log10(envelope * flawed.add_drop(hertz, 6, 0, 0.3, 80)[0])
    rows = np.column_stack([hertz, levels + rng().normal(0, 0.02, 401)])
    np.savetxt("a.csv", rows, "%.12g", ",", header="frequency (Hz),power (dBm)", comments="")
    found = fit(flawed.shipped("ring.yaml"), Transmission.from_file("a.csv", baseline=2))
    assert np.abs(pulls(found, {"coupling": 6, "phase": 0.3, "kept": 80})).max() < 3.5
    assert ("The baseline is a polynomial in dB." in found.notes) == in_db
    top, bottom = found.plot().axes
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("power (dBm)", "frequency (THz)")
    close(top.lines[0].get_ydata(), levels, 0.1)


def test_a_comb_gives_its_unknown_round_trip_and_its_dispersion():
    setup, truth, _ = flawed.KINDS["dispersion"]
    found = fit(setup() | {"time_step": {"train": ["1 ps", "100 ps"]}}, *flawed.comb(rng()))
    assert np.abs(pulls(found, truth | {"time_step": 10})).max() < 3.5
    trips = np.arange(-4, 6) + 0.3 / math.tau
    centres = flawed.CARRIER + trips / flawed.TRIP + trips**2 * 2e8
    for each, centre, fsr in zip(found.resonances, centres, 1e11 + 4e8 * trips, strict=True):
        assert abs(each["centre"][0] - centre) < 4 * each["centre"][1] < 1e8
        assert abs(each["fsr"][0] - fsr) < 4 * each["fsr"][1] < 1e8


NOISE, SHOTS = rng().normal(size=5000), sim.pair_shots(rng(), 500)
RATE = flawed.with_variables(sim.pairs, rate=(-1, 1))()
SHARED = {"shared_baseline": True}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Counts(SHOTS, dark=-0.1), "dark is -0.1"),
        (lambda: Counts(SHOTS, dark="100 Hz"), "plain number"),
        (lambda: Counts(SHOTS, skip=500), "rows from 0 to 499"),
        (lambda: fit(sim.pairs(), Counts(SHOTS, dark=[0, 1, 2])), "3 entries, for 2"),
        (lambda: fit(sim.pairs(), Counts(SHOTS, dark="rate")), "no variable 'rate'"),
        (lambda: fit(RATE, Counts(SHOTS, dark="rate")), "Narrow"),
        (lambda: Homodyne(NOISE, jitter=5), "in radians"),
        (lambda: Homodyne(NOISE, jitter="5 ns"), "must be an angle"),
        (lambda: Homodyne(NOISE, dark=1.5), "1.5 times the variance"),
        (lambda: Homodyne(NOISE, pulse=12.5), "whole number"),
        (lambda: Homodyne(NOISE, pulse=[0, 0]), "not all 0"),
        (lambda: Homodyne(NOISE, pulse=1000), "fewer than 16 pulses"),
        (lambda: NoiseSpectrum(HERTZ, HERTZ, vacuum=1, dark=2), "2 times the vacuum"),
        (lambda: NoiseSpectrum(HERTZ, HERTZ, vacuum=-80), "linear scale"),
        (lambda: NoiseSpectrum(HERTZ, HERTZ, vacuum=[1, 2]), "one for each frequency"),
        (lambda: Transmission(HERTZ, HERTZ, delay=1e-9), "only the phase"),
        (lambda: Transmission(HERTZ, HERTZ, baseline=None, **SHARED), "can't be shared"),
        (lambda: fit(sim.ring(), Transmission(HERTZ, HERTZ, **SHARED)), "Only one record"),
        (
            lambda: fit(
                sim.ring(), *(Transmission(HERTZ, HERTZ + n, baseline=n, **SHARED) for n in (1, 2))
            ),
            "must agree",
        ),
        (
            lambda: fit(
                q.Circuit(1, [], [Displacement(0, x=Trained())]), Homodyne(NOISE, jitter=0.1)
            ),
            "displacement",
        ),
    ],
)
def test_bad_options_are_refused_with_their_cause(call, message):
    with pytest.raises(q.InputError, match=message):
        call()


@pytest.mark.slow
def test_bands_past_the_detectors_bandwidth_bring_no_bias():
    """There the vacuum and the dark trace differ by their noise alone."""

    def records(generator):
        def seen(light):
            slow = lfilter([0.02], [1, -0.98], light)[500:]
            return slow + generator.normal(0, 0.3, len(slow))

        traces = {"vacuum": seen(generator.normal(size=20_500)), "dark": seen(np.zeros(20_500))}
        for angle in (0, math.pi / 2):
            yield Homodyne(
                seen(flawed.squeezed(generator, np.full(20_500, angle))), angle, **traces
            )

    setup = flawed.squeezer(flawed.SQUEEZER)
    found = [fit(setup, *records(rng(seed)), starts=1) for seed in range(10)]
    of_r = [pulls(each, {"r": 0.9}) for each in found]
    assert abs(np.mean(of_r)) < 1
    assert np.std(of_r) < 1.6


def test_noise_on_the_flanks_widens_the_errors_that_it_moves():
    truth, generator = {"coupling": 1, "phase": 0.3, "kept": 98}, rng()
    hertz = flawed.CARRIER + 0.3e11 / math.tau + np.linspace(-5e9, 5e9, 1001)
    setup, every = flawed.shipped("ring.yaml", truth), []
    for _ in range(8):
        power = flawed.add_drop(hertz + generator.normal(0, 5e6, 1001), 1, 0, 0.3, 98)[0]
        record = Transmission(
            hertz, power + generator.normal(0, 0.001, 1001), carrier=flawed.CARRIER
        )
        every.append(pulls(found := fit(setup, record, starts=1), truth))
    assert 0.6 < np.sqrt(np.mean(np.square(every))) < 1.5
    assert any("flanks" in note for note in found.notes)


def test_a_smoothed_vacuum_trace_is_not_taken_for_a_quiet_one():
    hertz = np.linspace(1e6, 50e6, 601)
    vacuum, _, spectra = flawed.opo_powers(rng(), hertz, averages=400, clearance=90)
    level = 1e-11 / (1 + (hertz / 80e6) ** 2)
    smoothed = level * (1 + lfilter([0.05], [1, -0.95], vacuum / level - 1))

    def error(trace):
        options = {"vacuum": trace, "jitter": 0.035}
        records = [NoiseSpectrum(hertz, spectra[50, a], f"{a} deg", **options) for a in (0, 90)]
        return fit(KNOWN_OPO, *records, starts=1).errors["efficiency"]

    # Smoothing takes nothing from a trace's slow noise, which is what moves the values.
    assert error(smoothed) > 0.9 * error(vacuum) > 1.15 * error(level)
