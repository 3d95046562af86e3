"""The resonances in a fit's spectra, from the poles of its circuit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qornn_torch.lab.likelihoods.least_squares import Curve, time_step
from qornn_torch.lab.likelihoods.poles import Cavity
from qornn_torch.lab.likelihoods.response import Port, Response, straightened
from qornn_torch.lab.records.record import Record
from qornn_torch.lab.records.transmission import Transmission
from qornn_torch.lab.solving.problem import Term
from qornn_torch.lab.solving.propagation import Propagation
from qornn_torch.optics.variables import TIME_STEP

Resonance = dict[str, tuple[float, float]]

MOST_RESONANCES = 10_000

_NAMES = "centre", "linewidth", "loaded_q", "fsr", "finesse"
_UNKNOWN = math.nan, math.nan
_FAINTEST = 1e-3  # The poles of a delay line are at 0.


def resonances_of(
    propagation: Propagation, records: Sequence[Record]
) -> tuple[list[Resonance], list[str]]:
    """By rising centre, and once each if several records show them; and a note on them."""
    found: dict[tuple[float, ...], Resonance] = {}
    is_assumed, locals_ = False, propagation.uncertainty.locals
    for record, term, local in zip(records, propagation.problem.terms, locals_, strict=True):
        curve, is_timed = term.likelihood, TIME_STEP in term.circuit.setup.variables
        if not isinstance(curve, Curve) or not Cavity.has_poles(term.circuit):
            continue
        if not curve.shows_a_feature(local):
            continue
        (low, high), is_sweep = curve.span, isinstance(record, Transmission)
        for each in _of_record(propagation, term, curve):
            (centre, _), (width, _), _, (fsr, error), _ = each.values()
            if not isinstance(record, Transmission) or record.is_detuning:
                each["loaded_q"] = _UNKNOWN
            if not is_sweep and high < fsr / 4:  # Its step is no round trip.
                each["fsr"] = each["finesse"] = _UNKNOWN
            is_assumed |= is_sweep and is_timed and high - low < fsr and not error
            found.setdefault((round(centre / width, 4), float(f"{width:.6g}")), each)
    note = "The free spectral range and the finesse follow from the setup's time_step."
    return sorted(found.values(), key=lambda each: each["centre"][0]), [note] * is_assumed


def _of_record(propagation: Propagation, term: Term, curve: Curve) -> list[Resonance]:
    problem = propagation.problem
    port = curve.port if isinstance(curve, Response) else Port((0, 0), 0.0)
    circuit = problem.circuit_at(term, propagation.best[None])
    cavity = Cavity.of(circuit)
    every, time = cavity.poles()[0], cavity.stride * float(time_step(circuit))
    poles = every[(every.abs() > _FAINTEST) & (every.abs() < 1 - 1e-15)]
    low, high = straightened(poles.real.new_tensor(curve.span), port.bend(circuit)[0]) * time
    # A noise spectrum shows the resonance at 0 from its flank.
    low = low if isinstance(curve, Response) else low + poles.abs().log() / math.pi - 1e-12
    places = poles.angle() / math.tau
    firsts, lasts = (low - places).ceil(), (high - places).floor()
    most = MOST_RESONANCES // max(len(poles), 1)
    counts = (lasts - firsts + 1).nan_to_num().clamp(0, most).long()
    if not counts.any():
        return []
    turns = torch.cat([first + torch.arange(n) for first, n in zip(firsts, counts, strict=True)])
    repeats = torch.tensor([_repeats(pole, every) for pole in poles]).repeat_interleave(counts)

    def measures(x: Tensor) -> Tensor:
        circuit = problem.circuit_at(term, x)
        time, moved = cavity.stride * time_step(circuit), Cavity.of(circuit).poles()
        moved = moved.gather(1, (moved[:, None] - poles[:, None]).abs().argmin(-1))
        cycles = (places + (moved / poles).angle() / math.tau).repeat_interleave(counts, 1)
        straight, bend = (cycles + turns) / time, port.bend(circuit)
        centre, stretch = straight * (1 + bend * straight / 2), (1 + bend * straight) / time
        width = -moved.abs().log().repeat_interleave(counts, 1) / math.pi * stretch
        fsr = stretch / repeats
        return torch.cat([centre, width, (port.carrier + centre) / width, fsr, fsr / width], 1)

    values, errors = (each.view(len(_NAMES), -1) for each in propagation(measures))
    values[0] += port.carrier
    return [
        dict(zip(_NAMES, zip(own, spread, strict=True), strict=True))
        for own, spread in zip(values.T.tolist(), errors.T.tolist(), strict=True)
    ]


def _repeats(pole: Tensor, poles: Tensor) -> int:
    """How many are evenly spaced round the circle, as those of a ring in several loops are."""
    counts = torch.arange(1, len(poles) + 1)
    turned = pole * torch.exp(2j * math.pi / counts.double())
    return int(counts[(turned[:, None] - poles).abs().amin(1) < 1e-9].max())
