"""What both likelihoods of a trace take for granted: it is stationary, Gaussian and whole."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc
from torch import Tensor

from qornn_torch.lab.likelihoods import strays
from qornn_torch.lab.likelihoods.likelihood import Check, Panel, among
from qornn_torch.lab.likelihoods.rows import Rows
from qornn_torch.lab.likelihoods.stationarity import BLOCKS, STRETCHES, Course, blocks_for

_FEWEST_SHAPED, _MOST_SHAPED, _RUNS_FOR_EACH_STEP = 50, 2**19, 200
_WAVE = 1.5  # Where the characteristic function is tested.
_IN_A_NARROW_BLOCK, _CLEARLY_WIDER = 16, 1.6


class Premises(NamedTuple):
    """Jitter makes a trace's variance wander, and that of its mean ``wander`` times as large."""

    checks: Sequence[Check] = ()
    panels: Sequence[Panel] = ()
    wander: float = 1.0

    @property
    def widening(self) -> float:
        return self.wander if self.wander > _CLEARLY_WIDER else 1.0

    def notes(self) -> list[str]:
        note = (
            "Jitter makes the variance wander along the trace, so the errors are widened "
            f"{self.widening**0.5:.2g} times."
        )
        return [note] * (self.widening > 1)


def premises_of(
    scores: Tensor, rows: Rows, has_jitter: bool, narrow: tuple[Tensor, float] | None = None
) -> Premises:
    """``scores`` is ``(runs, steps, wires)``, and independent and normal if all is well.

    ``narrow`` has their part at the frequencies that matter most, and the share of them all that
    these are. A drift of a sharp resonance shows only there.
    """
    flat, steps = scores.flatten(0, 1), scores.shape[1]
    if len(flat) < _FEWEST_SHAPED:
        return Premises()
    checks = [strays.among_samples(flat.numpy(), steps, rows), _shape(scores, has_jitter)]
    parts, most = [(flat, 1.0, "")], 2 * STRETCHES if has_jitter else BLOCKS
    if narrow and (fewer := blocks_for(len(flat) * narrow[1] * 4 / _IN_A_NARROW_BLOCK, most)):
        parts, most = [*parts, (narrow[0].flatten(0, 1), narrow[1], " near resonance")], fewer
    if not (blocks := blocks_for(len(flat), most)):
        return Premises(checks)
    means, names, widening = list[Tensor](), list[str](), 1.0
    for part, share, where in parts:
        products, own = _products(part, blocks)
        means, names = [*means, products], names + [name + where for name in own]
        normal = 2 * blocks / (len(flat) * share)
        widening = max(widening, float(products[:, : flat.shape[1]].var(0).max()) / normal)
    course = Course(torch.cat(means, 1), names, len(flat), "step", has_jitter)
    return Premises([*checks, course.check()], [course.panel()], widening if has_jitter else 1.0)


def _products(flat: Tensor, blocks: int) -> tuple[Tensor, list[str]]:
    """Each block's variances and then its covariances, over the whole record's variances."""
    wires = flat.shape[1]
    products = torch.stack(
        [block.T @ block / len(block) for block in flat.tensor_split(blocks)]
    ).double()
    spread = products.mean(0).diagonal().sqrt()
    products, (i, j) = products / spread / spread[:, None], torch.triu_indices(wires, wires, 1)
    names = [f"relative variance{f' of wire {wire}' * (wires > 1)}" for wire in range(wires)]
    names += [f"correlation of wires {a} and {b}" for a, b in zip(i, j, strict=True)]
    return torch.cat([products.diagonal(dim1=1, dim2=2), products[:, i, j]], 1), names


def _shape(scores: Tensor, has_jitter: bool) -> Check:
    """By the characteristic function, which a few far samples can't sway as they do a kurtosis.

    Many short runs are also tested step by step, since one pulse of them may be a photon.
    """
    runs, steps, wires = scores.shape
    flat = scores.flatten(0, 1)
    groups = [flat[:: 2 * (len(flat) // (2 * _MOST_SHAPED)) + 1]]
    if runs >= _RUNS_FOR_EACH_STEP and steps > 1:
        groups.append(scores[: max(_MOST_SHAPED // steps, _RUNS_FOR_EACH_STEP)].flatten(1))
    p_values, kurtoses, weights = [], [], []
    normal = math.exp(-(_WAVE**2) / 2)
    of_cosine = (1 + normal**4) / 2 - normal**2 * (1 + _WAVE**4 / 2)
    of_sine = (1 - normal**4) / 2 - normal**2 * _WAVE**2
    for group in groups:
        limit = 5 * group[:10_000].abs().quantile(0.9, 0)
        group = group.clamp(-limit, limit)
        group = (group - group.mean(0)) / group.std(0, correction=0)
        peaked = (_WAVE * group).cos().mean(0) - normal
        # Jitter mixes variances, which makes the tails heavier and never lighter.
        peaked = peaked.clamp(max=0) if has_jitter else peaked
        chi2 = peaked**2 / of_cosine + (_WAVE * group).sin().mean(0) ** 2 / of_sine
        p_values += chdtrc(2, (len(group) * chi2).double().numpy()).tolist()
        kurtoses += (group.square().square().mean(0) - 3).tolist()
        weights += [wires / group.shape[1]] * group.shape[1]
    found = among(p_values, weights)
    advice = (
        f"Its samples are not Gaussian: their excess kurtosis is {kurtoses[np.argmin(found)]:.2g}. "
        "A single photon has -1.3. Jitter, a drift or spikes give more than 0."
    )
    return Check.extra(found.min(), "its samples are not Gaussian", advice)
