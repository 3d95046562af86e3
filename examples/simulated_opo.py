"""Simulate an analyser's traces of an OPO, as in configs/opo/. Nothing here was measured.

python examples/simulated_opo.py [FOLDER [SEED]]
"""

import sys
from pathlib import Path

import numpy as np

EFFICIENCY, LINEWIDTH_MHZ, THRESHOLD_MW, JITTER = 0.85, 24, 120, 0.035
AVERAGES = 400

folder = Path(sys.argv[1] if sys.argv[1:] else ".")
rng = np.random.default_rng(int(sys.argv[2]) if sys.argv[2:] else 0)
megahertz = np.linspace(1, 51, 201)
shot_noise = 1e-8 / (1 + (megahertz / 80) ** 2)  # In mW. The detector rolls off,
dark_noise = 3e-10 * (1 + 1 / megahertz)  # and its own noise is 15 dB below.


def save(name: str, light: np.ndarray | float) -> None:
    power = (light * shot_noise + dark_noise) * rng.gamma(AVERAGES, 1 / AVERAGES, len(megahertz))
    header = "# Simulated by examples/simulated_opo.py\nfrequency (MHz),power (dBm)"
    rows = np.column_stack([megahertz, 10 * np.log10(power)])
    np.savetxt(folder / f"{name}.csv", rows, "%.2f", ",", header=header, comments="")


save("shot", 1.0)
save("dark", 0.0)
for pump in (20, 50, 90):
    x, detuning = np.sqrt(pump / THRESHOLD_MW), 2 * megahertz / LINEWIDTH_MHZ
    low = 1 - 4 * EFFICIENCY * x / ((1 + x) ** 2 + detuning**2)
    high = 1 + 4 * EFFICIENCY * x / ((1 - x) ** 2 + detuning**2)
    mixed = (high - low) * (1 - np.exp(-2 * JITTER**2)) / 2
    save(f"x_{pump}mW", low + mixed)
    save(f"p_{pump}mW", high - mixed)
