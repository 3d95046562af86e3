"""Records as a laboratory makes them, from textbook formulas in NumPy, and their setups."""

import functools
import math
from pathlib import Path

import numpy as np
import simulated as sim
import yaml
from scipy.signal import butter, lfilter

from qornn_torch import Circuit
from qornn_torch.lab import Counts, Homodyne, NoiseSpectrum, Transmission, fit
from qornn_torch.optics import Loss, Squeezer, Trained

SETUPS = Path(__file__).parent.parent / "configs/setups"
LAB_OPO = {"efficiency": 85, "linewidth": 24, "threshold": 120, "jitter": 35}
SQUEEZER = {"r": 0.9, "seen": 0.8}
ADD_DROP = {"coupling": 6, "drop_coupling": 4, "phase": 0.3, "kept": 97}
CARRIER, TRIP = 193.4e12, 10e-12


def shipped(name, known=None, **variables):
    setup = yaml.safe_load((SETUPS / name).read_text())
    setup["variables"] |= variables
    for key, value in (known or {}).items():
        entry = setup["variables"][key]
        unit = "" if entry["train"] is True else str(entry["train"][1]).partition(" ")[2]
        entry["start"] = f"{value} {unit}"
    return setup


def with_variables(setup, **ranges):
    def build(known=None):
        unknowns = {n: Trained(*r, start=known and known[n]).to_dict() for n, r in ranges.items()}
        described = setup(known=known).setup.to_dict()
        return described | {"format": 2, "variables": described["variables"] | unknowns}

    return build


def opo_powers(rng, hertz, averages=400, clearance=15, jitter=0.035):
    """A shot and a dark trace, and the spectrum for each pump and angle, in watts."""
    shot = 1e-11 / (1 + (hertz / 80e6) ** 2)
    dark = 1e-11 * 10 ** (-clearance / 10) * (1 + 1e6 / hertz)
    share, spectra = (1 - math.exp(-2 * jitter**2)) / 2, {}

    def seen(light):
        return (light * shot + dark) * rng.gamma(averages, 1 / averages, len(hertz))

    for pump in (20, 50, 90):
        x = math.sqrt(pump / 120)
        low, high = (
            1 - s * 4 * 0.85 * x / ((1 + s * x) ** 2 + (hertz / 12e6) ** 2) for s in (1, -1)
        )
        spectra[pump, 0] = seen((1 - share) * low + share * high)
        spectra[pump, 90] = seen((1 - share) * high + share * low)
    return seen(1), seen(0), spectra


def opo_spectra(rng, **options):
    hertz = np.linspace(1e6, 50e6, 401)
    vacuum, dark, spectra = opo_powers(rng, hertz, **options)
    shared = {"vacuum": vacuum, "dark": dark, "jitter": "jitter"}
    return [
        NoiseSpectrum(hertz, power, f"{angle} deg", variables={"pump": f"{pump} mW"}, **shared)
        for (pump, angle), power in spectra.items()
    ]


def squeezer(known=None):
    parts = [
        Squeezer(0, r=sim.unknown("r", 2, known)),
        Loss(0, efficiency=sim.unknown("seen", 1, known)),
    ]
    return Circuit(1, [], parts)


def squeezed(rng, angle, r=0.9):
    x, p = (
        rng.normal(0, (0.2 + 0.8 * math.exp(2 * s * r)) ** 0.5, np.shape(angle)) for s in (-1, 1)
    )
    return x * np.cos(angle) + p * np.sin(angle)


def slow_phase(rng, steps, rms, memory=100):
    kept = math.exp(-1 / memory)
    return lfilter([rms * (1 - kept**2) ** 0.5], [1, -kept], rng.normal(size=steps + 9 * memory))[
        -steps:
    ]


def behind_a_detector(rng, steps=100_000, dark=0.15, taps=None):
    """The oscillator's x and p through a low-pass filter, with the scope's own white noise."""
    taps = taps or butter(2, 0.4)

    def seen(light):
        return 0.01 * (lfilter(*taps, light) + rng.normal(0, dark, len(light)))[50:] + 0.003

    options = {"vacuum": seen(rng.normal(size=steps // 2))}
    options["dark"] = seen(np.zeros(steps // 2)) if dark else None
    return [
        Homodyne(seen(sim.opo_trace(rng, (steps,), sign)), angle, **options)
        for sign, angle in ((1, 0), (-1, math.pi / 2))
    ]


def scanned(rng, steps=6000, taps=([1], [1]), dark=0.0, jitter=0.0, **options):
    angle = np.linspace(0, 2 * math.pi, steps)

    def seen(light):
        return lfilter(*taps, light) + rng.normal(0, dark, len(light))

    light = squeezed(rng, angle + slow_phase(rng, steps, jitter, 5))
    options |= {"vacuum": seen(rng.normal(size=3 * steps)), "jitter": jitter}
    return [Homodyne(seen(light), angle, dark=seen(np.zeros(steps)) if dark else None, **options)]


PULSE = np.exp(-((np.arange(8) - 3.0) ** 2) / 4)


def scope_trace(rng, quadratures):
    """Each pulse has the shape ``PULSE``, and all other shapes hold vacuum."""
    mode, raw = PULSE / np.linalg.norm(PULSE), rng.normal(size=(len(quadratures), 8))
    return (raw + np.outer(quadratures - raw @ mode, mode)).ravel()


def _pulses(rng):
    options = {"vacuum": 3 * rng.normal(size=160_000), "pulse": PULSE}
    return [
        Homodyne(3 * scope_trace(rng, squeezed(rng, np.full(20_000, angle))), angle, **options)
        for angle in (0, math.pi / 2)
    ]


def _jittering(rng, steps=100_000):
    return [
        Homodyne(
            squeezed(rng, angle + slow_phase(rng, steps, 0.1), r),
            angle,
            jitter="jitter",
            variables={"r": f"gain * {r / 0.9}"},
        )
        for r in (0.45, 0.9)
        for angle in (0, math.pi / 2)
    ]


def _pumped(known=None):
    unknowns = {name: Trained(0, 1.5, start=known and known[name]) for name in ("gain", "jitter")}
    parts = [Squeezer(0, r="r"), Loss(0, efficiency=sim.unknown("seen", 1, known))]
    return Circuit(1, [], parts, variables=unknowns | {"r": "gain"})


def add_drop(hertz, coupling=6, drop_coupling=4, phase=0.3, kept=97, trips=None):
    """The through and the drop port's powers (Bogaerts et al., Laser Photonics Rev. 6, 47)."""
    t, u, a = (1 - coupling / 100) ** 0.5, (1 - drop_coupling / 100) ** 0.5, (kept / 100) ** 0.5
    cosine = np.cos(phase - 2 * np.pi * ((hertz - CARRIER) * TRIP if trips is None else trips))
    below = 1 - 2 * t * u * a * cosine + (t * u * a) ** 2
    through = ((u * a) ** 2 - 2 * t * u * a * cosine + t**2) / below
    return through, (1 - t**2) * (1 - u**2) * a / below


def two_ports(rng, points=601):
    hertz = CARRIER + np.linspace(-3e10, 3e10, points)
    envelope = 10 ** (-0.3 * np.linspace(-0.7, 1.3, points) ** 2)
    options = {"baseline": 2, "baseline_in_db": True, "shared_baseline": True}
    return [
        Transmission(
            hertz, envelope * power + rng.normal(0, noise, points), wires=(wire, 0), **options
        )
        for wire, (power, noise) in enumerate(zip(add_drop(hertz), (0.005, 0.001), strict=True))
    ]


def comb(rng, dispersion=4e8, points=4000):
    """Ten resonances, at ``m fsr + m^2 dispersion / 2``."""
    trips = np.linspace(-4.6, 5.3, points)
    hertz = CARRIER + trips / TRIP + trips**2 * dispersion / 2
    power = add_drop(hertz, 10, 0, 0.3, 80, trips)[0] + rng.normal(0, 0.01, points)
    return [Transmission(hertz, power, carrier=CARRIER, dispersion="dispersion")]


def _cable(rng):
    hertz = 5e9 + np.linspace(-1e8, 1e8, 401)
    seen = sim.ring_response((hertz - 5e9) * 1e-9) * np.exp(-2j * np.pi * hertz * 47e-9)
    return [
        Transmission(hertz, 0.3 * seen + [1, 1j] @ rng.normal(0, 0.005, (2, 401)), delay="cable")
    ]


def _with_dark(rng, shots, *rates, **options):
    shots = shots + rng.poisson(np.resize(rates, shots.shape[1]), shots.shape)
    return [Counts(shots, dark=["rate", *rates[1:]], **options)]


def _cabled_ring(known=None):
    described = sim.ring(known, time_step="1 ns").setup.to_dict()
    described["variables"]["cable"] = {"train": ["0 ns", "200 ns"]} | (
        {"start": "47 ns"} if known else {}
    )
    return described


# As simulated.KINDS.
KINDS = {
    "spectra with shared traces": (functools.partial(shipped, "opo.yaml"), LAB_OPO, opo_spectra),
    "dark counts": (
        with_variables(sim.pairs, rate=(0, 0.5)),
        sim.PAIRS | {"rate": 0.03},
        lambda rng: _with_dark(rng, sim.pair_shots(rng, 50_000), 0.03, 0.05),
    ),
    "dark clicks of many bins": (
        with_variables(sim.lamp, rate=(0, 0.5)),
        sim.LAMP | {"rate": 0.03},
        lambda rng: _with_dark(rng, sim.lamp_shots(rng, 20_000, 12), 0.03, clicks=True),
    ),
    "traces behind a slow, noisy detector": (sim.opo, sim.OPO, behind_a_detector),
    "traces with jitter": (_pumped, {"gain": 0.9, "seen": 0.8, "jitter": 0.1}, _jittering),
    "traces of pulses": (squeezer, SQUEEZER, _pulses),
    "a scan behind a slow detector": (
        squeezer,
        SQUEEZER,
        lambda rng: scanned(rng, taps=([0.6], [1, -0.4])),
    ),
    "a scan with jitter and dark noise": (
        squeezer,
        SQUEEZER,
        lambda rng: scanned(rng, dark=0.3, jitter=0.1),
    ),
    "two ports with one baseline": (
        functools.partial(shipped, "add_drop.yaml"),
        ADD_DROP,
        two_ports,
    ),
    "a cable's delay": (_cabled_ring, sim.RING | {"cable": 47}, _cable),
    "dispersion": (
        functools.partial(shipped, "ring.yaml", dispersion={"train": ["-2000 MHz", "2000 MHz"]}),
        {"coupling": 10, "phase": 0.3, "kept": 80, "dispersion": 400},
        comb,
    ),
}


def twins_are_found(rng, finesse, points, has_drop):
    """For a ring with a random coupling, phase and window, with or without its drop port."""
    kept_in_all, share = math.exp(-math.tau / finesse), rng.uniform(0.12, 0.42)
    share, dropped = rng.choice([share, 1 - share]), rng.uniform(0.3, 0.7) * has_drop
    t, u, a = (
        kept_in_all ** (p / 2) for p in (share, (1 - share) * dropped, (1 - share) * (1 - dropped))
    )
    span = min(math.exp(rng.uniform(math.log(6), math.log(points / 8))) / finesse, 1)
    phase = rng.uniform(-3, 3)
    trips = phase / math.tau + span * (np.linspace(-0.5, 0.5, points) + rng.uniform(-0.3, 0.3))
    hertz = CARRIER + trips / TRIP
    turn = np.exp(1j * (phase - math.tau * (hertz - CARRIER) * TRIP))
    fields = t - u * a * turn, ((1 - t**2) * (1 - u**2) * a) ** 0.5
    records = [
        Transmission(
            hertz,
            np.abs(field / (1 - t * u * a * turn)) ** 2 + rng.normal(0, 0.005, points),
            wires=(wire, 0),
            carrier=CARRIER,
            shared_baseline=has_drop,
        )
        for wire, field in enumerate(fields[: 1 + has_drop])
    ]
    found = fit(shipped("add_drop.yaml" if has_drop else "ring.yaml"), *records)
    couplings = sorted(each["coupling"] / 100 for each in (found.values, *found.alternatives))
    return len(couplings) == 2 and np.allclose(
        couplings, sorted([1 - t**2, 1 - (u * a) ** 2]), 0.05, 0
    )
