"""What to know before using a fit's numbers."""

import re
from collections.abc import Sequence

from qornn_torch.lab.records.record import Record
from qornn_torch.lab.result.verdict import Verdict
from qornn_torch.lab.solving.solution import Solution

_NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?)")


def notes_of(
    records: Sequence[Record], solution: Solution, verdict: Verdict, undetermined: list[str]
) -> list[str]:
    uncertainty = solution.uncertainty
    faults = [
        _of_records([test.record], len(records)) + test.check.advice
        for test in verdict.failed
        if test.check.advice
    ]
    own = [
        [*record.notes(), *term.likelihood.remarks, *term.likelihood.notes(local)]
        for record, term, local in zip(
            records, uncertainty.problem.terms, uncertainty.locals, strict=True
        )
    ]
    on_search = _on_the_search(solution, verdict.outcome == "fails" and not faults)
    return faults + _on_values(records, solution, undetermined) + on_search + _merged(own)


def _on_values(records: Sequence[Record], solution: Solution, undetermined: list[str]) -> list[str]:
    problem, best = solution.uncertainty.problem, solution.uncertainty.best
    notes, count, setup = [], len(solution.alternatives), problem.unknowns.setup
    flaws = [flaw for record in records for flaw in record.flaws() if flaw]
    named = {name for flaw in flaws for name in flaw.sources(setup.variables)}
    idle = [name for name in setup.unused() if name not in named and name in undetermined]
    if idle:
        notes.append(f"No part uses {', '.join(idle)}, and no record names it in an option.")
    if others := [name for name in undetermined if name not in idle]:
        notes.append(
            f"The data can't determine {', '.join(others)}: other values fit as "
            "well. Fix one, give it a prior, or add another kind of record."
        )
    if not solution.covers_all:
        notes.append("The circuit's joint errors leave out the spread along flat or bent valleys.")
    if count:
        rivals = "1 other solution fits" if count == 1 else f"{count} other solutions fit"
        notes.append(f"{rivals} as well. The errors are those around the first.")
    if hidden := [c.name for c in problem.unknowns.columns if c.is_hidden]:
        notes.append(f"The errors include those that the setup gives to {', '.join(hidden)}.")
    distances = (problem.apart(best, problem.expected) * problem.firmness).abs()
    for column, distance, value in zip(problem.columns, distances, best, strict=True):
        if distance > 3 and column.name:
            shown = f"{column.shown(float(value)):.4g} {column.unit}"
            notes.append(
                f"{column.name} comes out as {shown.strip()}, which is {distance:.1f} "
                "deviations from what the setup says of it."
            )
    if always := set.intersection(*({*term.fixed} for term in problem.terms)):
        names = ", ".join(sorted(key.removeprefix("variable_") for key in always))
        notes.append(
            f"Every record has its own {names}. The device and its formulas have the setup's."
        )
    return notes


def _on_the_search(solution: Solution, has_failed: bool) -> list[str]:
    if solution.reached < 2:
        return [
            "Only one start reached this solution, so there may be a better one. Try more starts."
        ]
    if solution.is_thin:
        return ["The search was thin, so it may have missed other solutions. Try more starts."]
    return ["If you trust the setup, try more starts or narrower ranges."] * has_failed


def _merged(notes: list[list[str]]) -> list[str]:
    """Notes that differ only in their numbers are one, with the range of each number."""
    alike: dict[tuple[str, ...], dict[int, list[str]]] = {}
    for record, own in enumerate(notes, 1):
        for parts in map(_NUMBER.split, own):
            alike.setdefault(tuple(parts[::2]), {})[record] = parts[1::2]
    merged = []
    for words, numbers in alike.items():
        ranges = [_range(each) for each in zip(*numbers.values(), strict=True)]
        text = "".join(word + number for word, number in zip(words, [*ranges, ""], strict=True))
        is_of_all = len(numbers) == len(notes)
        merged.append(text if is_of_all else _of_records(list(numbers), len(notes)) + text)
    return merged


def _range(numbers: Sequence[str]) -> str:
    ordered = sorted(numbers, key=lambda text: float(text.replace(",", "")))
    return " to ".join(dict.fromkeys([ordered[0], ordered[-1]]))


def _of_records(numbers: list[int], count: int) -> str:
    return f"Record{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}: " * (count > 1)
