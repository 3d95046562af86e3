"""The simulated landscapes of the Borealis experiment."""

import functools
import math

from qornn_torch.experiments.figures.landscape import landscape_figures
from qornn_torch.experiments.studies.study import Claim, Findings, Job, Rows, where
from qornn_torch.hardware.borealis.certificate import TYPICAL
from qornn_torch.hardware.borealis.landscape import best_decoders, landscapes

TITLE = "Borealis, simulated"

_RUNS, _DELAY = 10, 1


def method(quick: bool) -> str:
    return (
        f"Delay {_DELAY}; the cost is summed over 26 steps and averaged over {_RUNS} bit strings. "
        "Offsets and losses are figures from the calibration of 2023-01-03, as recorded by Aaron "
        "Goldberg. The paper's own offsets are not known, and nothing here ran on the device."
    )


def jobs(quick: bool, seed: int) -> list[Job]:
    points = 13 if quick else 41
    return [
        functools.partial(landscapes, TYPICAL, points, _RUNS, _DELAY, seed),
        functools.partial(best_decoders, TYPICAL, _DELAY, seed),
    ]


def present(rows: Rows) -> Findings:
    best, points = where(rows, panel=None), [row for row in rows if "panel" in row]
    plane, right = where(points, panel="zero_phases"), math.pi / 2
    solved, alike = (
        [where(plane, theta_enc=enc, theta_dec=dec)[0]["cost_free"] for enc, dec in corners]
        for corners in (((right, 0), (0, right)), ((0, 0), (right, right)))
    )
    highest = max(row["cost_free"] for row in plane)
    shift = max(abs(row["cost_limited"] - row["cost_free"]) for row in points)
    gains = (f"{row['cost_of_ideal_optimum']:.2f} to {row['cost']:.2f}" for row in best)
    claims = [
        Claim(
            "At zero phases the task is solved when just one of the loops delays the light.",
            f"The cost at both such corners is at most {max(solved):.1e}.",
            max(solved) < 1e-9,
        ),
        Claim(
            "The cost is worst when both loops delay, or neither does.",
            f"Those corners cost {alike[0]:.2f} and {alike[1]:.2f}, and none over {highest:.2f}.",
            math.isclose(max(alike), highest),
        ),
        Claim(
            "The modulators' limited range distorts the landscapes.",
            f"It moves the cost by up to {shift:.2f}.",
            shift > 1,
        ),
        Claim(
            "The paper tunes no decoder to the restricted device.",
            "Doing so, in place of running the ideal optimum on it, takes the cost for the three "
            f"encoders from {', '.join(gains)}.",
            None,
        ),
    ]
    tables = {"borealis_landscape": points, "borealis_best_decoders": best}
    return Findings(tables, landscape_figures(points, best), claims)
