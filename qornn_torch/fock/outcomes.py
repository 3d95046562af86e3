"""Counts and clicks as sums of projections on photon numbers.

A click is anything less nothing. Where that difference cancels, a click is instead the integral of
``P(1 photon) / share`` over the share of the light that reaches the detector, whose terms are all
positive. So are the errors of Gauss' rule for it, for each photon number, and thus the error of the
probability bounds that of the state.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import LimitError
from qornn_torch.fock.projection import Pattern, projected
from qornn_torch.gaussian.state import quadratures_of

_ROUNDING, _WANTED = 4e-16, 1e-10
_NODES = (2, 3, 4, 6, 9, 14, 24, 48)
_BYTES = 200  # For each unit of a pattern's work.
_MOST_WORK, _MOST_RARE_WORK, _WORK_AT_ONCE = 35_000_000, 2**24, 2**17


class Light(NamedTuple):
    """One flat batch in float64: the covariance less the vacuum's, and each variance's rounding."""

    excess: Tensor
    mean: Tensor
    rounding: Tensor

    @property
    def is_watched(self) -> bool:
        return self.excess.requires_grad or self.mean.requires_grad

    def among(self, chosen: Tensor) -> "Light":
        return self if chosen.all() else Light(*(part[chosen] for part in self))


class Mixture(NamedTuple):
    """``counts`` by mode, after the ``clicks`` keep ``shares`` of their power, a row a term."""

    counts: dict[int, int]
    clicks: list[int]
    shares: np.ndarray
    weights: np.ndarray


class Chance(NamedTuple):
    """A probability, its error, and how far the rounding of the covariance may have moved it."""

    value: Tensor
    error: Tensor
    sway: Tensor


Ways = list[tuple[Tensor, Mixture]]  # For each part of the batch, the sum that suits it.


def chances(
    light: Light, counts: dict[int, int], clicks: list[int], kept: int, cutoff: int
) -> tuple[Ways, Chance]:
    """Only by sums that ``states`` can afford too, for that many ``kept`` modes."""
    counted, modes = tuple(n for n in counts.values() if n), light.mean.shape[-1] // 2
    if (work := 2 ** len(clicks) * Pattern(counted, kept, cutoff).work(modes)) > _MOST_WORK:
        raise LimitError(
            f"This state takes {work / _MOST_WORK:.3g} times the limit on work. Lower the cutoff, "
            "keep fewer modes, or herald on fewer photons or fewer clicks."
        )
    shares = np.array([*itertools.product((0.0, 1.0), repeat=len(clicks))])
    plain = Mixture(counts | dict.fromkeys(clicks, 0), clicks, shares, (-1) ** shares.sum(-1))
    chance = _chance(light, plain)
    is_rare = ~(chance.error <= _WANTED * chance.value) & bool(clicks)
    if not is_rare.any():
        return [(~is_rare, plain)], chance
    before, work = None, Pattern(counted + (1,) * len(clicks), kept, cutoff).work(modes)
    most = _MOST_RARE_WORK
    if light.is_watched:
        most = min(most, limits.free_memory() // (_BYTES * int(is_rare.sum())))
    rules = [nodes for nodes in _NODES if nodes ** len(clicks) * work <= most]
    for nodes in rules if len(rules) > 1 else ():  # It takes two to tell the error.
        mixture = _integral(counts, clicks, nodes)
        found = _chance(light.among(is_rare), mixture)
        if before is not None:
            change = (found.value - before.value).detach().abs()
            is_settled = (change <= _WANTED * found.value) | (found.sway > found.value)
            # Few nodes may all miss the light of a bright detector, and so agree on 0.
            apart = (found.value - chance.value[is_rare]).detach().abs()
            if (is_settled & (apart <= 100 * chance.error[is_rare] + found.sway)).all():
                pairs = zip(chance, found, strict=True)
                chance = Chance(*(old.index_put((is_rare,), new) for old, new in pairs))
                return [(~is_rare, plain), (is_rare, mixture)], chance
        before = found
    # What is left of the differences says nothing about the covariance.
    return [(is_rare | True, plain)], chance._replace(sway=chance.sway.where(~is_rare, 0))


def states(light: Light, ways: Ways, kept: list[int], cutoff: int) -> tuple[Tensor, Tensor]:
    """The matrices of the ``kept`` modes times their probability, and their errors."""
    if len(ways) == 1:
        return _summed(light, ways[0][1], kept, cutoff)
    side, error = cutoff ** len(kept), light.mean.new_zeros(len(light.mean))
    rho = error.new_zeros(len(error), side, side, dtype=torch.complex128)
    for chosen, mixture in ways:
        rho[chosen], error[chosen] = _summed(light.among(chosen), mixture, kept, cutoff)
    return rho, error


def _integral(counts: dict[int, int], clicks: list[int], nodes: int) -> Mixture:
    places, weights = np.polynomial.legendre.leggauss(nodes)
    index = np.array([*itertools.product(range(nodes), repeat=len(clicks))])
    shares = (places[index] + 1) / 2
    counts = counts | dict.fromkeys(clicks, 1)
    return Mixture(counts, clicks, shares, (weights[index] / 2 / shares).prod(-1))


def _chance(light: Light, mixture: Mixture) -> Chance:
    """From the measured modes alone, so that no cutoff enters."""
    excess, mean, rounding = light
    if not mixture.counts:
        return Chance(mean.new_ones(len(mean)), *mean.new_zeros(2, len(mean)))
    warmed = excess.detach() + torch.diag_embed(rounding)
    both = Light(torch.cat([excess, warmed]), torch.cat([mean, mean.detach()]), rounding)
    values, errors = _summed(both, mixture, [], 1)
    value, moved = values.real.view(2, len(mean))
    return Chance(value, errors[: len(mean)], (moved - value).detach().abs())


def _summed(light: Light, mixture: Mixture, kept: list[int], cutoff: int) -> tuple[Tensor, Tensor]:
    (excess, mean, _), (counts, clicks, shares, weights) = light, mixture
    (batch, size), terms = mean.shape, len(weights)
    counted = [mode for mode in counts if counts[mode]]
    order = [*counted, *kept, *(mode for mode in counts if not counts[mode])]
    pattern = Pattern(tuple(counts[mode] for mode in counted), len(kept), cutoff)
    index, work = quadratures_of(order, size // 2), pattern.work(size // 2)
    at_once = max(_WORK_AT_ONCE // (max(batch, 1) * work), 1)
    held = terms if light.is_watched else min(at_once, terms)
    limits.require_memory(_BYTES * batch * held * work, f"Heralding {batch:,} such states")
    rows = torch.tensor(index, device=mean.device)
    excess, mean = excess.index_select(1, rows).index_select(2, rows), mean.index_select(1, rows)
    if not clicks:
        return projected(excess, mean, pattern)

    amplitudes = np.ones((terms, size))
    amplitudes[:, quadratures_of(clicks, size // 2)] = np.tile(shares, 2) ** 0.5
    total, error = mean.new_zeros(2)
    parts = (mean.new_tensor(each).split(at_once) for each in (amplitudes[:, index], weights))
    for through, factors in zip(*parts, strict=True):
        dimmed = excess[:, None] * through[:, :, None] * through[:, None]
        values, errors = projected(
            dimmed.flatten(0, 1), (mean[:, None] * through).flatten(0, 1), pattern
        )
        errors = errors + _ROUNDING * torch.linalg.matrix_norm(values.detach())
        total = total + (values.unflatten(0, (batch, len(factors))) * factors[:, None, None]).sum(1)
        error = error + errors.view(batch, len(factors)) @ factors.abs()
    return total, error
