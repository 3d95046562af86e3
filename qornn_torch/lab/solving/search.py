"""Finding all the good solutions, from ranges alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from qornn_torch.errors import InputError
from qornn_torch.lab.solving.marquardt import minimized
from qornn_torch.lab.solving.problem import Problem
from qornn_torch.optics.variables import TIME_STEP

Progress = Callable[[str, float], None]  # The stage, and the least cost so far.

AS_GOOD = 9.0  # In cost: three standard deviations.

_BUDGET = 3e6
_MOST_STARTS, _SCOUTS_A_START, _MOST_ROUNDS, MOST_TWINS = 24, 48, 4, 16
_THIN = 6  # Starts in a round.


class Found(NamedTuple):
    """Rows by rising cost."""

    x: Tensor
    cost: Tensor

    @staticmethod
    def sorted(x: Tensor, cost: Tensor) -> "Found":
        order = cost.argsort(stable=True)[: int(cost.isfinite().sum())]
        return Found(x[order], cost[order])

    def joined(self, other: "Found") -> "Found":
        return Found.sorted(*map(torch.cat, zip(self, other, strict=True)))

    def leaders(self, margin: float) -> "Found":
        is_close = self.cost <= self.cost[0] + margin
        return Found(self.x[is_close], self.cost[is_close])


def search(
    problem: Problem,
    guesses: Callable[[Tensor], Tensor],
    starts: int | None,
    generator: torch.Generator,
    progress: Progress,
) -> tuple[Found, bool]:
    """Rounds of starts: from all over the ranges, and then also from around the best so far.

    It ends when a round brings nothing better, and two starts have reached the best. The first
    round also has the ``guesses`` that some of its scouts give. Also whether the search was thin.
    """
    count = starts or problem.affordable(_BUDGET, 3, _MOST_STARTS)
    found = Found(problem.starts.new_empty(0, len(problem.columns)), problem.starts.new_empty(0))
    for number in range(1, _MOST_ROUNDS + 1):
        stage, before = f"search {number}", float(found.cost[0]) if len(found.cost) else math.inf
        progress(stage, before)
        scouts = _scouts(problem, _SCOUTS_A_START * count, generator)
        usable = scouts[(costs := problem.cost(scouts)).isfinite()]
        best = Found.sorted(scouts, costs).x
        if len(found.cost):
            near = _around(problem, found.x[0], count - count // 3, generator)
            chosen = torch.cat([near, best[: count // 3]])
        else:
            given = _from_starts(problem, best[:1] if len(best) else scouts[:1])
            chosen = torch.cat([given, best[: count - count // 3], usable[: count // 3]])[:count]
            chosen = torch.cat([chosen, guesses(scouts)])
        found = found.joined(raced(problem, chosen, lambda c, s=stage: progress(s, c), before))  # type: ignore[misc]
        if len(found.cost) and found.cost[0] > before - 0.1 and len(found.leaders(0.1).x) > 1:
            break
    if not len(found.cost):
        raise InputError(
            "No values in the unknowns' ranges give a usable circuit: its loop amplifies or never "
            "forgets, or a formula leaves its range. Narrow the ranges, or give a start."
        )
    return found, count < _THIN


def with_half_turns(problem: Problem, found: Found) -> Found:
    """Also the best row's twins that are half a turn on, which the search finds only by luck."""
    twins, least = Found(found.x[:1], found.cost[:1]), float(found.cost[0])
    for turn in math.pi * torch.diag(problem.is_periodic.double())[problem.is_periodic]:
        is_felt = problem.cost(found.x[:1] + turn / 2) > least + 0.1
        if is_felt and len(twins.x) <= MOST_TWINS // 2:
            turned = Found.sorted(twins.x + turn, problem.cost(twins.x + turn))
            twins = twins.joined(turned).leaders(AS_GOOD)
    return found.joined(twins)


def raced(
    problem: Problem,
    x: Tensor,
    report: Callable[[float], None],
    best: float = math.inf,
    patience: int = 6,
) -> Found:
    """Optimize all rows, and leave behind those that gain too slowly to catch up."""
    steps = 0

    def goes_on(cost: Tensor, gains: Tensor) -> Tensor:
        nonlocal steps
        steps, least = steps + 1, min(float(cost.min()), best)
        report(least)
        return (cost - least < AS_GOOD + 30 * gains) | (steps < patience)

    return Found.sorted(*minimized(problem, x, steps=200, tolerance=1e-5, goes_on=goes_on))


def distinct(problem: Problem, x: Tensor, firmness: Tensor) -> Tensor:
    """Without those that repeat an earlier row in all that the cost feels."""
    gaps = (problem.apart(x[:, None], x) * firmness).abs().amax(-1)
    return x[~(gaps < 0.3).tril(-1).any(-1)]


def _from_starts(problem: Problem, others: Tensor) -> Tensor:
    """The starts that the setup gives, if any."""
    is_given = problem.starts.isfinite()
    has_any = any(c.start is not None and not c.is_hidden for c in problem.columns)
    return problem.starts.where(is_given, others)[: int(has_any)]


def _scouts(problem: Problem, count: int, generator: torch.Generator) -> Tensor:
    """Half are spread evenly. Half crowd at the ranges' ends, where sharp resonances are."""
    (low, high, width), shape = problem.box, (count, len(problem.columns))

    def uniform(*size: int) -> Tensor:
        return torch.rand(size or shape, generator=generator, dtype=torch.float64)

    normal = torch.randn(shape, generator=generator, dtype=torch.float64)
    is_sharp = (uniform(count, 1) < 0.5) & (uniform() < 0.8)
    small = 10 ** (-5 * uniform(count, 1) * (0.4 + 0.6 * uniform()))
    share = torch.where(is_sharp, torch.where(uniform() < 0.5, small, 1 - small), uniform())
    x = torch.where(high.isfinite(), low + share * width, normal * width * 10 ** (-2 * uniform()))
    x = torch.where(low.isfinite() & ~high.isfinite(), low + x.abs(), x)
    around_0 = is_sharp & (low < 0) & (high > 0) & (uniform() < 0.6)
    x = torch.where(around_0, small * normal * width / 6, x)
    quarters = (4 * uniform()).floor() * math.pi / 2 * (uniform() < 0.4)
    angles = torch.where(is_sharp, quarters + small * normal, math.tau * (uniform() - 0.5))
    x = torch.where(problem.is_periodic, angles, x)
    x = torch.where(problem.firmness > 0, problem.expected + normal / problem.firmness, x)
    # A start is more likely to be right about losses and squeezing than about phases.
    is_kept = (uniform(count, 1) < 0.4) & problem.starts.isfinite() & ~problem.is_periodic
    return torch.where(is_kept, problem.starts, x).clamp(low, high)


def _around(problem: Problem, best: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Where a solution's twins are: along its flattest valleys, mirrored, or half a turn on."""
    (low, high, width), shape = problem.box, (count, len(best))
    local = problem.quadratic(best[None], width[None])
    local = problem.quadratic(best[None], local.reach)
    kind, size = torch.rand(2, *shape, generator=generator, dtype=torch.float64)
    normal = torch.randn(shape, generator=generator, dtype=torch.float64)
    room = torch.minimum(best - low, high - best)
    reach = local.reach[0].minimum(2 * room + 1e-3 * local.reach[0])
    x = best + normal * reach / 4 * (size < 0.5)
    is_angle, chance = problem.is_periodic, min(0.15, 1 / len(best))
    mirrored = torch.where(is_angle | ((low < 0) & (high > 0)), -x, x)
    x = torch.where(kind < 2 * chance, mirrored, x)
    x = torch.where(is_angle & (kind > chance) & (kind < 3 * chance), x + math.pi, x)
    curvature = (local.curvature[0] * reach * reach[:, None]).nan_to_num(0, 0, 0)
    valleys = torch.linalg.eigh(curvature).eigenvectors.T
    for row in range(count // 2):  # Both ways, at several distances.
        distance = (-1) ** row * (0.3 + row // 2 % 2 * 0.6) * (0.7 + 0.6 * size[row, 0])
        x[row] = best + distance * reach * valleys[row // 4 % len(valleys)]
    inside = best + 0.95 * (low - best).nan_to_num(), best + 0.95 * (high - best).nan_to_num()
    return torch.cat([x.clamp(*inside), _harmonics(problem, best)])


def _harmonics(problem: Problem, best: Tensor) -> Tensor:
    """A comb of sharp resonances is also met, in part, by one with every second or third tooth."""
    is_step = torch.tensor([column.name == TIME_STEP for column in problem.columns])
    factors = best.new_tensor([[2], [3], [4], [5], [1 / 2], [1 / 3]])
    x = torch.where(is_step | problem.is_periodic, factors * best, best)
    return x[((x >= problem.box.low) & (x <= problem.box.high)).all(-1) & is_step.any()]
