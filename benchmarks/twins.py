"""How often a fit finds both twins of a ring: ``python benchmarks/twins.py [COUNT]``."""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from flawed import twins_are_found

if __name__ == "__main__":
    count, missed = int(sys.argv[1]) if sys.argv[1:] else 100, 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        finesse, points = np.exp(rng.uniform(np.log([5, 400]), np.log([1e6, 400_000])))
        if not twins_are_found(rng, finesse, int(points), has_drop=seed % 3 == 0):
            missed += 1
            print(f"Missed: seed {seed}, finesse {finesse:.3g}, {points:.0f} points", flush=True)
    print(f"Both twins, and nothing else, in {count - missed} of {count} fits.")
