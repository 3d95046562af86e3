"""How often intervals hold the truth: ``python benchmarks/error_bars.py [COUNT [KIND]]``."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from qornn_torch.experiments.cli.tables import text_table
from qornn_torch.lab import fit

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from simulated import KINDS


def coverage(kind: str, count: int) -> dict[str, Any]:
    setup, truth, simulate = KINDS[kind]
    hits, rejected = [], 0
    for seed in range(count):
        found = fit(setup(known=truth), *simulate(np.random.default_rng(seed)), starts=1)
        rejected += found.p_value < 0.05
        for name, value in truth.items():
            ends = [found.interval(name, level) for level in (0.6827, 0.95)]
            is_near = abs(found.values[name] - value) < found.errors[name]
            hits.append([is_near, *(low < value < high for low, high in ends)])
    shares = [f"{share:.1%}" for share in (*np.mean(hits, 0), rejected / count)]
    columns = "within the error", "68% interval", "95% interval", "p below 0.05"
    return {"record": kind, **dict(zip(columns, shares, strict=True))}


if __name__ == "__main__":
    for name in sys.argv[2:] or KINDS:
        print(text_table([coverage(name, int(sys.argv[1]) if sys.argv[1:] else 200)]), flush=True)
