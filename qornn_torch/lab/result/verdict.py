"""Whether the model explains the data, in numbers and in words."""

import math
from typing import Literal, NamedTuple

from qornn_torch.lab.likelihoods.likelihood import Check, among

_DOUBTFUL, _FAILED = 0.01, 0.001
# Shares of the rate at which a true model is rejected.
_TOTAL, _EACH_RECORD, _EXTRAS = 0.4, 0.2, 0.4

Outcome = Literal["explains", "doubtful", "approximate", "fails", "untested"]

_WORDS: dict[Outcome, str] = {
    "explains": "The model explains the data ({test}).",
    "doubtful": "The model explains {what} only poorly ({test}). Take its errors with care.",
    "approximate": "The model follows {what}, but the residuals are not independent noise "
    "({test}). Either the noise is correlated or the model misses a detail; without sigma the "
    "data can't tell which.",
    "fails": "The model fails: it does not explain {what} ({test}). Its values and errors can't "
    "be trusted.",
    "untested": "The model can't be tested: the records hold too few numbers for that.",
}


class Test(NamedTuple):
    """Its p-value allows for all the other tests. ``record`` counts from 1; 0 is all of them."""

    p_value: float
    record: int
    check: Check


class Verdict(NamedTuple):
    chi2: float
    dof: int
    p_value: float
    outcome: Outcome
    words: str
    failed: list[Test]


def total(checks: list[Check]) -> Check:
    counted = [check for check in checks if not check.is_extra]
    chi2, dof = sum(c.chi2 for c in counted), max(sum(c.dof for c in counted), 0)
    spread = max(sum((c.spread + c.overlap) * c.dof for c in counted) / dof, 1) if dof else 1
    return Check(chi2, dof, spread, is_rough=all(c.is_rough for c in counted))


def _tests(records: list[list[Check]]) -> list[Test]:
    """A small record that fails must not hide behind a large one, so each is also tested alone."""
    every = [(n, c) for n, checks in enumerate(records, 1) for c in checks if c.dof >= 0.5]
    alone, extras = ([(n, c) for n, c in every if c.is_extra == kind] for kind in (False, True))
    kinds = ([c for _, c in alone if c.is_rough == kind] for kind in (False, True))
    totals = [(0, total(checks)) for checks in kinds if len(checks) > 1]
    groups = [(totals, _TOTAL), (alone, _EACH_RECORD + _TOTAL * (not totals)), (extras, _EXTRAS)]
    # A spectrum's only extra test is that for strays, which must not get the share of three.
    entries = [
        (number, check, share * check.weight / max(sum(c.weight for _, c in group), 1))
        for group, share in groups
        for number, check in group
    ]
    p_values = among([check.p_value for _, check, _ in entries], [entry[2] for entry in entries])
    return [Test(float(p), *entry[:2]) for p, entry in zip(p_values, entries, strict=True)]


def verdict_of(records: list[list[Check]]) -> Verdict:
    """The p-value is that of all tests together, and the words follow from it alone."""
    whole, tests = total([check for checks in records for check in checks]), _tests(records)
    failed = sorted((test for test in tests if test.p_value < _DOUBTFUL), key=_clearest_first)
    p_value = min((test.p_value for test in tests), default=math.nan)
    outcome: Outcome = "explains"
    shown = Test(p_value, 0, whole)
    if failed:
        shown = failed[0]
        outcome = "fails" if shown.p_value < _FAILED else "doubtful"
        outcome = "approximate" if shown.check.is_rough else outcome
    elif whole.dof < 0.5:
        outcome, p_value = "untested", math.nan
    alike = sorted(
        {t.record for t in failed if _clearest_first(t)[:-1] == _clearest_first(shown)[:-1]}
    )
    what = f"record{'s' * (len(alike) > 1)} {', '.join(map(str, alike))}"
    what = what if shown.record and len(records) > len(alike) else "the data"
    degrees = "1 degree" if round(shown.check.dof) == 1 else f"{shown.check.dof:,.0f} degrees"
    test = shown.check.fault or f"chi2 {shown.check.chi2:,.1f} for {degrees} of freedom"
    words = _WORDS[outcome].format(what=what, test=f"{test}; {_in_words(shown.p_value)}")
    return Verdict(whole.chi2, round(whole.dof), p_value, outcome, words, failed)


def _clearest_first(test: Test) -> tuple[bool, bool, bool, bool, float]:
    """Of those that fail alike, one that names a fault or a record says more."""
    check, is_decisive = test.check, test.p_value < _FAILED
    return check.is_rough, not is_decisive, not check.advice, not test.record, test.p_value


def _in_words(p_value: float) -> str:
    if not p_value >= 1e-15:
        return "p < 1e-15"
    # Rounding must not take it across a limit.
    is_near = any(0.95 * limit < p_value < limit for limit in (_DOUBTFUL, _FAILED))
    return f"p = {p_value:.{4 if is_near else 2}g}"
