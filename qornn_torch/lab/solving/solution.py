"""The stages of solving: search, polish, errors, and the other solutions that are as good."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from qornn_torch.errors import PrecisionWarning
from qornn_torch.lab.solving.construction import from_landmarks, with_mirrors
from qornn_torch.lab.solving.marquardt import minimized
from qornn_torch.lab.solving.problem import Problem
from qornn_torch.lab.solving.search import (
    AS_GOOD,
    Found,
    Progress,
    distinct,
    raced,
    search,
    with_half_turns,
)
from qornn_torch.lab.solving.uncertainty import Curvature, Uncertainty

MOST_ALTERNATIVES = 15

_TIE, _RIDGE = 0.01, 1e-4  # In cost.


class Solution(NamedTuple):
    uncertainty: Uncertainty  # With the problem and its best values.
    devices: Tensor  # Rows from the joint uncertainty,
    covers_all: bool  # and whether they spread along what is undetermined too.
    alternatives: list[Tensor]
    reached: int  # By this many starts.
    is_thin: bool  # Few were tried.
    generator: torch.Generator


def solve(
    problem: Problem, starts: int | None, generator: torch.Generator, progress: Progress
) -> Solution:
    # The warnings would be of values far from the solution.
    with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
        short = problem.abridged()
        found, is_thin = search(short, from_landmarks(problem, short), starts, generator, progress)
        reached = len(found.leaders(0.1).x)
        found = with_half_turns(short, with_mirrors(short, found))
        curvature, found = _polished(problem, found, generator, progress)
        progress("errors", float(found.cost[0]))
        uncertainty = Uncertainty(curvature)
        alternatives = _alternatives(uncertainty, found)
        return Solution(
            uncertainty, *uncertainty.devices(), alternatives, reached, is_thin, generator
        )


def _polished(
    problem: Problem, found: Found, generator: torch.Generator, progress: Progress
) -> tuple[Curvature, Found]:
    """The leaders on the whole records, with the noise that the best of them shows."""

    def again(found: Found, firmness: Tensor) -> Found:
        ranked = Found.sorted(found.x, problem.cost(found.x))
        # Where there is room for only a few of many twins, the setup's own must be among them.
        nearest = _nearest(problem, ranked.leaders(AS_GOOD).x, is_free)
        rows = distinct(problem, torch.cat([ranked.x[:1], nearest, ranked.x[1:]]), firmness)
        # No twin is left out for the record's size, and no far rival is kept for it.
        twins = len(distinct(problem, ranked.leaders(AS_GOOD).x, firmness))
        rows = rows[
            : problem.affordable(
                2e7, min(max(twins, 2), MOST_ALTERNATIVES + 1), 2 * MOST_ALTERNATIVES
            )
        ]
        return raced(problem, rows, lambda cost: progress("polish", cost), patience=2)

    short, is_free = problem.abridged(), torch.zeros_like(problem.is_periodic)
    if problem.starts.isfinite().any():
        is_free = Curvature(short, found.x[0], generator.clone_state()).is_free
    if short.work < problem.work:
        local = short.quadratic(found.x[:1], problem.box.width[None])
        found = again(found, local.curvature[0].diag().sqrt())
    curvature = Curvature(problem, _preferred(problem, found, is_free), generator)
    is_free = curvature.is_free
    for lesson in ("choose_form", "learn_noise"):
        pairs = zip(problem.terms, curvature.locals, strict=True)
        if any([getattr(term.likelihood, lesson)(local) for term, local in pairs]):  # noqa: C419
            found = again(found, curvature.firmness)
            curvature = Curvature(problem, _preferred(problem, found, is_free), generator)
    if (nearer := _nearer_the_starts(curvature)) is not None:
        curvature = Curvature(problem, nearer, generator)
    return curvature, found


def _nearest(problem: Problem, x: Tensor, is_free: Tensor) -> Tensor:
    """The row that is nearest to the setup's starts, or else a small and positive one.

    What ``is_free`` lies anywhere in its valley, and so has no say. Where two unknowns may be
    swapped, the first gets the larger value.
    """
    width = problem.box.width
    distance = (problem.apart(x, problem.starts.nan_to_num()) / width).square()
    signed = problem.apart(x, 0 * x) / width
    rest = signed.square() * torch.linspace(1, 1.1, len(width)) + (signed < -1e-9)
    rank = torch.where(problem.starts.isfinite(), distance.where(~is_free, 0), 1e-6 * rest).sum(-1)
    return x[rank.argmin()][None]


def _preferred(problem: Problem, found: Found, is_free: Tensor) -> Tensor:
    """The nearest of equally good rows."""
    chosen = _nearest(problem, found.leaders(_TIE).x, is_free)
    return minimized(problem, chosen, steps=problem.affordable(1e8, 0, 20), tolerance=1e-7)[0][0]


def _nearer_the_starts(curvature: Curvature) -> Tensor | None:
    """What the data leave open goes back to its start, if that fits as well."""
    problem, best = curvature.problem, curvature.best
    held = torch.zeros_like(problem.is_periodic)
    held[curvature.pivots] = True
    held &= problem.starts.isfinite()
    if not (held & (best != problem.starts)).any():
        return None
    start = torch.where(curvature.is_free & problem.starts.isfinite(), problem.starts, best)
    x, cost = minimized(problem, torch.stack([problem.starts.where(held, best), start]), held=held)
    return x[cost.argmin()] if cost.min() < problem.cost(best[None]) + _TIE else None


def _alternatives(uncertainty: Uncertainty, found: Found) -> list[Tensor]:
    """Other minima that are as good, and are far away or behind a ridge."""
    problem, errors, known = uncertainty.problem, uncertainty.errors, [uncertainty.best]
    inflation = float(uncertainty.inflation.where(errors.isfinite(), 1).clamp(min=1).mean())

    def is_apart(x: Tensor, cost: Tensor, other: Tensor) -> bool:
        gap = problem.apart(x, other)
        sizes = gap.abs() / (errors + 1e-7 * problem.box.width)
        rise = max(float(cost - found.cost[0]) / inflation, 0)
        if not 0.1 < sizes.max() < 1.2 + 1.5 * math.sqrt(rise):
            return bool(sizes.max() > 0.1)
        halfway = minimized(problem, (x - gap / 2)[None], held=sizes == sizes.max(), steps=20)[1]
        return bool(halfway > cost.maximum(problem.cost(other[None])) + _RIDGE)

    leaders = found.leaders(AS_GOOD * inflation)
    for x in distinct(problem, leaders.x, uncertainty.curvature.firmness):
        cost = problem.cost(x[None])
        if len(known) <= MOST_ALTERNATIVES and all(is_apart(x, cost, other) for other in known):
            known.append(x)
    return known[1:]
