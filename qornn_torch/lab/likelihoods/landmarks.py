"""What an experimentalist reads off a sweep by eye: its dips or peaks, and its phase's slope."""

import math
from typing import NamedTuple

import numpy as np

_CLEARLY, _ALIKE = 7.0, 0.35
_WIDTH_OF_A_BOX = 0.6  # Of the Lorentzian that it matches best.


class Feature(NamedTuple):
    strength: float
    centre: float
    width: float
    box: int  # In points.


def _contrasts(sums: np.ndarray, box: int) -> np.ndarray:
    """Of ``box`` points with as many on each side, in units of one point's noise."""
    boxes = sums[box:] - sums[:-box]
    return (2 * boxes[box:-box] - boxes[: -2 * box] - boxes[2 * box :]) / (6 * box) ** 0.5


def _centre(x: np.ndarray, place: int, box: int) -> float:
    return float(x[place + box : place + 2 * box].mean())


def features_of(x: np.ndarray, y: np.ndarray, count: int) -> list[Feature]:
    """The strongest ``count`` that stand apart, over boxes of all sizes. ``x`` rises."""
    sums, found = np.pad(y.cumsum(), (1, 0)), list[Feature]()
    if len(x) < 12:
        return []
    noise = np.median(np.abs(_contrasts(sums, 1))) / 0.6745
    for box in np.unique(np.geomspace(1, len(x) // 3, 2 * len(x).bit_length()).astype(int)):
        contrasts = _contrasts(sums, box)
        sizes = np.abs(contrasts)
        for _ in range(count):
            if sizes[place := int(sizes.argmax())] > _CLEARLY * noise:
                width = _WIDTH_OF_A_BOX * (x[place + 3 * box - 1] - x[place]) / (3 - 1 / box)
                found.append(Feature(contrasts[place], _centre(x, place, box), width, box))
            sizes[max(place - 3 * box, 0) : place + 3 * box] = 0
    chosen = list[Feature]()
    for each in sorted(found, key=lambda each: -abs(each.strength)):
        if each.width > 0 and all(abs(each.centre - c.centre) > 3 * c.width for c in chosen):
            chosen.append(each)
    return chosen[:count]


def comb_of(x: np.ndarray, y: np.ndarray, tooth: Feature) -> tuple[float, float] | None:
    """The spacing at ``x = 0`` of features like ``tooth``, and its change from one to the next."""
    box, centres = tooth.box, list[float]()
    contrasts = _contrasts(np.pad(y.cumsum(), (1, 0)), box) / tooth.strength
    while contrasts[place := int(contrasts.argmax())] > _ALIKE and len(centres) < 2000:
        if 0 < place < len(contrasts) - 1:  # Or else the sweep has cut it.
            centres.append(_centre(x, place, box))
        contrasts[max(place - 3 * box // 2, 0) : place + 3 * box // 2 + 1] = 0
    if len(centres) < 2 or (gaps := np.diff(np.sort(centres))).min() <= 0:
        return None
    numbers = np.pad((gaps / np.median(gaps)).round().clip(min=1).cumsum(), (1, 0))
    curve = np.polynomial.Polynomial.fit(numbers, np.sort(centres), min(len(gaps), 2))
    nearest = numbers[np.abs(curve(numbers)).argmin()]
    spacing = float(curve.deriv()(nearest - curve(nearest) / curve.deriv()(nearest)))
    return (spacing, float(curve.deriv(2)(0))) if spacing > 0 else None


def delay_of(x: np.ndarray, amplitudes: np.ndarray) -> float:
    """The usual slope of the phase, which a resonance changes only near itself."""
    delay, lag = 0.0, 1
    while lag == 1 or lag <= len(x) // 10:  # Each lag refines the last, and so never wraps.
        gaps = x[lag:] - x[:-lag]
        turns = amplitudes[lag:] * amplitudes[:-lag].conj() * np.exp(2j * math.pi * gaps * delay)
        if gaps.any():
            delay -= float(np.median(np.angle(turns)[gaps > 0] / gaps[gaps > 0])) / math.tau
        lag *= 4
    return delay
