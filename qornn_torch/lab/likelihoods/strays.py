"""Single values that the rest of their record can't account for. They are named, never dropped."""

import numpy as np
from scipy.special import stdtr

from qornn_torch.lab.likelihoods.likelihood import Check
from qornn_torch.lab.likelihoods.rows import Rows

_WEIGHT, _NAMED_BELOW = 0.25, 1e-3
_MOST_STRAYS, _TAIL, _LOWEST_STRAY = 10, 30, 8
_NEIGHBOURS, _SUSPECTS = 20, 64
_MOST_SAMPLES, _MOST_ROWS = 2**22, 2**13


def stray_check(p_value: float, advice: str = "") -> Check:
    return Check.extra(p_value, "a value strays", advice, _WEIGHT)


def _top_gap(counts: np.ndarray) -> tuple[float, int]:
    """The p-value of the widest gap among the highest counts, and the highest count below it.

    The tail of a Gaussian state's photon numbers is geometric, so the counts below give its scale.
    """
    most = int(counts.max())
    if most < _LOWEST_STRAY or len(counts) < 2 * (_MOST_STRAYS + _TAIL):
        return 1.0, most
    top = np.sort(np.partition(counts, -_MOST_STRAYS - _TAIL)[-_MOST_STRAYS - _TAIL :])[::-1]
    top = top.astype(float)
    scale = max((top[_MOST_STRAYS:] - top[-1]).mean(), 1)
    gaps = top[:_MOST_STRAYS] - top[1 : _MOST_STRAYS + 1] - 1
    widest = int(gaps.argmax())
    return float((1 + max(gaps[widest], 0) / scale / _TAIL) ** -_TAIL), int(top[widest + 1])


def _highest(counts: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Fewer rows with the same highest counts, but for the rare two that fall together."""
    if weights is not None:
        return counts.repeat(weights.clip(max=2 * (_MOST_STRAYS + _TAIL)), 0)
    size = max(len(counts) // _MOST_ROWS, 1)
    whole = len(counts) // size * size
    return np.concatenate(
        [counts[:whole].reshape(size, -1, *counts.shape[1:]).max(0), counts[whole:]]
    )


def among_counts(shots: np.ndarray, weights: np.ndarray | None, rows: Rows) -> tuple[Check, int]:
    """In each column, and in the total, which is all that a stray shot of clicks shows in.

    Also the highest count that is no stray.
    """
    total = shots.sum(1, np.uint32) if shots.shape[1] >= _LOWEST_STRAY else None
    tops = _highest(shots, weights)
    highest = tops.max(0)
    suspects = np.flatnonzero(highest >= _LOWEST_STRAY)
    columns, found = [shots[:, at] for at in suspects], [_top_gap(tops[:, at]) for at in suspects]
    if total is not None:
        columns, found = [*columns, total], [*found, _top_gap(_highest(total, weights))]
    for at, (p_value, rest) in zip(suspects, found, strict=False):
        highest[at] = rest if p_value < _NAMED_BELOW else highest[at]
    if not found or min(found)[0] == 1:
        return stray_check(1), int(highest.max())
    (p_value, rest), column = min(found), columns[worst := found.index(min(found))]
    places = np.flatnonzero((column > rest) & (True if weights is None else weights > 0)).tolist()
    where = f"in column {suspects[worst]}" if worst < len(suspects) else "in all"
    what = (
        f"The count of {rows.named(places)} reaches {column[places].max():,} {where}, where no "
        f"other shot has more than {rest:,}. {rows.cure(places)}"
    )
    return stray_check(p_value * len(found), what), int(highest.max())


def among_samples(scores: np.ndarray, steps: int, rows: Rows, noun: str = "sample") -> Check:
    """``scores`` are white, ``(runs * steps, wires)``. Heavy tails are for the test of shape."""
    sizes = np.abs(scores).ravel()
    rest = sizes[:_MOST_SAMPLES]
    usual = np.quantile(rest[:10_000], 0.9)
    squares = np.square(rest[(rest < rest.max()) & (rest < 5 * usual)])
    if not squares.any():  # It has only two values.
        return stray_check(1)
    tails = 4 + 6 / max(np.square(squares).mean() / squares.mean() ** 2 - 3, 6 / len(squares))
    size = sizes[worst := int(sizes.argmax())] / squares.mean() ** 0.5
    p_value = 2 * len(sizes) * stdtr(float(tails), -float(size * (tails / (tails - 2)) ** 0.5))
    run, step = divmod(worst // scores.shape[1], steps)
    place = f"step {step} of run {run}" if steps < len(scores) else rows.named([step], "step")
    what = f"The {noun} at {place} is {size:.0f} deviations from the rest."
    return stray_check(p_value, f"{what} Nothing was dropped. Fit a window without it.")


def among_points(
    residuals: np.ndarray, signal: np.ndarray, least: np.ndarray
) -> tuple[float, list[int], float]:
    """The p-value of a curve's sharpest spike, the places of all clear ones, and its size.

    A spike must stand out from its neighbours' noise, be that even or a share of the ``signal``,
    and from the ``least`` noise. It is four points wide at most: a wider one may be a resonance.
    """
    count, suspects = len(residuals), np.argsort(-np.abs(residuals))[:_SUSPECTS]
    width = min(2 * _NEIGHBOURS + 1, count)
    beside, near = (
        (suspects - n // 2).clip(0, count - n)[:, None] + np.arange(n) for n in (9, width)
    )
    spikes = np.abs(residuals[suspects] - np.median(residuals[beside], 1))
    spikes = np.minimum(spikes, np.abs(residuals[suspects]))
    even, share = (np.median(np.abs(each[near]), 1) for each in (residuals, residuals / signal))
    sizes = spikes / np.maximum(
        np.maximum(even, share * signal[suspects]) / 0.6745, least[suspects]
    )
    # A median of n residuals knows their noise as well as 0.37 n would through their squares.
    p_values = 2 * count * stdtr(0.37 * width, -sizes)
    places = suspects[p_values <= max(_NAMED_BELOW, p_values.min())]
    return float(p_values.min()), places.tolist(), float(sizes.max())
