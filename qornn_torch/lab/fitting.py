"""``fit``: records give likelihoods, those are solved as one problem, and that is the result."""

import os
from collections.abc import Mapping
from typing import Any

import torch

from qornn_torch import limits
from qornn_torch.compiled.contract import is_stock
from qornn_torch.errors import InputError
from qornn_torch.files.stored.setups import read_setup
from qornn_torch.lab.records.record import Record
from qornn_torch.lab.records.transmission import side_by_side
from qornn_torch.lab.result.fit import Fit
from qornn_torch.lab.solving.problem import Problem, Term
from qornn_torch.lab.solving.search import Progress
from qornn_torch.lab.solving.solution import solve
from qornn_torch.lab.solving.unknowns import Unknowns
from qornn_torch.optics.checking import about
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.description import Setup, setup_from

MOST_RECORDS, MOST_STARTS = 1000, 10_000


@torch.no_grad()
def fit(
    circuit: Circuit | Mapping[str, Any] | str | os.PathLike[str],
    *records: Record,
    seed: int = 0,
    starts: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Find the trained settings of ``circuit`` that explain ``records``, and leave it as it is.

    Args:
        circuit: A ``Circuit``, a setup's file or a description. Its ranges may be wide.
        records: ``Counts``, ``Homodyne``, ``NoiseSpectrum`` or ``Transmission``. Their noise
            must be independent, but for the vacuum and dark traces that they share.
        seed: Picks the starts.
        starts: How many in each round of the search. Unset: from 3 to 24, by the records' size.
        progress: Is called with the stage and the least cost so far.
    """
    generator = torch.Generator().manual_seed(limits.require_count("seed", seed, 0, 2**32 - 1))
    starts = None if starts is None else limits.require_count("starts", starts, 1, MOST_STARTS)
    records = side_by_side(_checked(records))
    problem = _problem(_setup_of(circuit), records)
    return Fit(records, solve(problem, starts, generator, progress or (lambda *_: None)))


def _checked(records: tuple[Any, ...]) -> tuple[Record, ...]:
    if len(records) == 1 and isinstance(records[0], list | tuple):
        records = tuple(records[0])
    if not records or not all(isinstance(record, Record) for record in records):
        raise InputError("fit needs records: Counts, Homodyne, NoiseSpectrum or Transmission.")
    limits.require_count("The number of records", len(records), 1, MOST_RECORDS)
    if len({record.fingerprint() for record in records}) < len(records):
        raise InputError("Two records hold the same data, which would make the errors too small.")
    return records


def _setup_of(circuit: Any) -> Setup:
    if isinstance(circuit, Mapping | str | os.PathLike):
        return setup_from(read_setup(circuit))
    if not isinstance(circuit, Circuit):
        raise InputError(f"fit takes a Circuit or a setup, not a {type(circuit).__name__}.")
    if not is_stock(circuit):
        raise InputError("A fit follows a circuit's parts, and can't follow your methods or hooks.")
    return circuit.setup


def _problem(setup: Setup, records: tuple[Record, ...]) -> Problem:
    unknowns, terms = Unknowns(setup), []
    for number, record in enumerate(records, 1):
        with about(f"Record {number} ({record.title})"):
            circuit, fixed = unknowns.circuit_for(record.variables)
            for flaw in filter(None, record.flaws()):
                flaw.require_suited(circuit)
            terms.append(Term(record.likelihood(circuit), circuit, fixed))
    return Problem(unknowns, terms)
