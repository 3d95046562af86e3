"""Starts that are constructed, where a search would have to stumble on them."""

from collections.abc import Callable

import torch
from torch import Tensor

from qornn_torch.lab.likelihoods.likelihood import Aim, Check, Likelihood, Local, Panel
from qornn_torch.lab.solving.marquardt import minimized
from qornn_torch.lab.solving.problem import Problem, Term
from qornn_torch.lab.solving.search import AS_GOOD, MOST_TWINS, Found, distinct, raced
from qornn_torch.optics.circuit import Circuit

_GUESSES, _MOST_MIRRORED_RECORDS = 6, 2
_MET = 0.01  # In an aim's squares.


class _Aimed(Likelihood):
    """An aim as a cost. Its predictions are near 1, since their size sets the steps of slopes."""

    work = 100

    def __init__(self, aim: Aim) -> None:
        self._aim = aim

    def predict(self, circuit: Circuit, nuisances: Tensor) -> Tensor:
        return 1 + self._aim(circuit)

    def cost(self, predicted: Tensor) -> Tensor:
        return (1 - predicted).square().sum(-1)

    def whitened(self, predicted: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        return changes, 1 - predicted

    def checks(self, local: Local) -> list[Check]:
        return []

    def panels(self, local: Local) -> list[Panel]:
        return []


def _aiming(problem: Problem, aims: list[tuple[Term, Aim]]) -> Problem:
    return problem.with_terms([term._replace(likelihood=_Aimed(aim)) for term, aim in aims])


def from_landmarks(problem: Problem, short: Problem) -> Callable[[Tensor], Tensor]:
    """What takes a few scouts to where the records' resonances are, however sharp."""
    aims = [(term, aim) for term in problem.terms if (aim := term.likelihood.landmarks())]

    def guesses(scouts: Tensor) -> Tensor:
        if not aims:
            return scouts[:0]
        low, high, width = problem.box
        # A scout at an end of a range would stay there, with a dip too shallow to follow.
        scouts = scouts[: 2 * _GUESSES].clamp(low + width / 20, high - width / 20)
        x, _ = minimized(
            _aiming(problem, aims),
            scouts,
            steps=40,
            tolerance=0.01,
            goes_on=lambda cost, _: cost > _MET,
        )
        return Found.sorted(x, short.cost(x)).x[:_GUESSES]

    return guesses


def with_mirrors(problem: Problem, found: Found) -> Found:
    """Also the twins that a record names for the best rows, and for each of these in turn."""
    if not any(
        term.likelihood.mirrors(problem.circuit_at(term, found.x[:1])) for term in problem.terms
    ):
        return found
    reach = problem.quadratic(found.x[:1], problem.box.width[None]).reach
    firmness = problem.quadratic(found.x[:1], reach).curvature[0].diag().sqrt()
    twins = list(distinct(problem, found.leaders(AS_GOOD).x, firmness)[: MOST_TWINS // 2])
    least = float(found.cost[0])
    for x in twins:
        mirrors = [
            [(term, aim) for aim in term.likelihood.mirrors(problem.circuit_at(term, x[None]))]
            for term in problem.terms
        ]
        for aim in (a for own in [*filter(None, mirrors)][:_MOST_MIRRORED_RECORDS] for a in own):
            aiming = _aiming(problem, [aim])
            if len(twins) == MOST_TWINS or aiming.cost(torch.stack(twins)).min() < 1e-4:
                continue
            start, _ = minimized(
                aiming, x[None], steps=30, tolerance=1e-10, goes_on=lambda cost, _: cost > 1e-8
            )
            twin = raced(problem, start, lambda _: None, least, patience=3)
            found = found.joined(twin)
            is_new = len(twin.x) and aiming.cost(twin.x) < aiming.cost(torch.stack(twins)).min() / 4
            if is_new and twin.cost[0] < least + AS_GOOD:
                twins.append(twin.x[0])
    return found
