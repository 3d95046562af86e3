"""Simulate a laser sweep of a ring, as in configs/ring_sweep.csv. Nothing here was measured."""

import sys

import numpy as np

THETA, PHASE, KEPT, ROUND_TRIP = np.arccos(0.6), 0.5, 0.9, 10e-12

nanometres = np.linspace(1549.6, 1550.4, 401)
hertz = 299_792_458 / (nanometres * 1e-9)
offsets = hertz - (hertz[0] + hertz[-1]) / 2
trip = np.sqrt(KEPT) * np.exp(1j * (PHASE - 2 * np.pi * offsets * ROUND_TRIP))
through = np.abs((np.cos(THETA) - trip) / (1 - np.cos(THETA) * trip)) ** 2

rng = np.random.default_rng(0)
milliwatts = 0.1 * (1 + 0.05 * (nanometres - 1550))  # The couplers' slope.
columns = [milliwatts * each * rng.normal(1, 0.01, len(hertz)) for each in (through, 0.02)]

with open(sys.argv[1] if sys.argv[1:] else "ring_sweep.csv", "w") as file:
    file.write("# Simulated by examples/simulated_sweep.py\n")
    file.write("wavelength (nm),through (dBm),monitor (dBm)\n")
    np.savetxt(file, np.column_stack([nanometres, *10 * np.log10(columns)]), "%.3f", ",")
