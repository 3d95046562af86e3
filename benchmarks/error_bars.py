"""How often intervals hold the truth: ``python benchmarks/error_bars.py [COUNT [KIND]]``."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from qornn_torch.experiments.cli.tables import text_table
from qornn_torch.lab import fit

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import flawed
import simulated

KINDS = simulated.KINDS | flawed.KINDS


def coverage(kind: str, count: int) -> dict[str, Any]:
    setup, truth, simulate = KINDS[kind]
    pulls, hits, p_values = [], [], []
    for seed in range(count):
        found = fit(setup(known=truth), *simulate(np.random.default_rng(seed)), starts=1)
        p_values.append(found.p_value)
        pulls += [(found.values[name] - v) / found.errors[name] for name, v in truth.items()]
        # A profile costs more than the fit, so the unknowns take turns.
        name = list(truth)[seed % len(truth)]
        low, high = found.interval(name, 0.95)
        hits.append(low < truth[name] < high)
    shares = {
        "within the error": np.abs(pulls) < 1,
        "95% interval": hits,
        "p below 0.05": np.less(p_values, 0.05),
        "p below 0.01": np.less(p_values, 0.01),
    }
    found = {name: f"{np.mean(share):.1%}" for name, share in shares.items()}
    return {"record": kind, "rms pull": f"{np.sqrt(np.mean(np.square(pulls))):.2f}", **found}


if __name__ == "__main__":
    for name in sys.argv[2:] or KINDS:
        print(text_table([coverage(name, int(sys.argv[1]) if sys.argv[1:] else 200)]), flush=True)
