"""The errors that bad input raises. The command line prints them without a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something the caller passed cannot be used; the message says why."""


class ShapeError(InputError):
    """A tensor has the wrong shape for where it was passed."""


class UnphysicalStateError(InputError):
    """A covariance matrix is not that of a quantum state.

    The usual causes are another hbar or order of quadratures; see ``from_convention``.
    """


class NotSymplecticError(InputError):
    """A matrix is not that of a circuit."""


class CorrelatedInputError(InputError):
    """One layer's per-step outputs were fed to another, which would drop their correlations.

    Join the two layers with ``Cascade``.
    """


class NoSteadyStateError(InputError):
    """The memory of a circuit never forgets its start.

    Its loop amplifies, or holds its light for ever. With ``strict=False`` the result is NaN.
    """


class LimitError(InputError):
    """A request is past a stated limit, or would not fit in memory."""


class InputWarning(UserWarning):
    """Input was read in one of two ways, or was corrected; the message says how."""


class PrecisionWarning(RuntimeWarning):
    """The dtype holds too few digits for a result, or a cutoff too few photons.

    Use float64, less squeezing or a higher cutoff.
    """


def suggestion(typed: str, known: Iterable[str]) -> str:
    """A sentence with the name that was probably meant, or else with all of them."""
    known = list(known)
    close = difflib.get_close_matches(typed.lower(), known, n=1)
    return f"Did you mean {close[0]}?" if close else f"The choices are {', '.join(known)}."


def require_distinct(keys: Iterable[tuple[str, str]], where: str = "") -> None:
    """Refuse two spellings of one key. Each pair is a key and its spelling."""
    seen: dict[str, str] = {}
    for key, spelling in keys:
        if key in seen:
            both = "" if spelling == seen[key] else f", as {seen[key]:.60} and as {spelling:.60}"
            raise InputError(f"{key:.60} is given twice{where}{both}. Keep one.")
        seen[key] = spelling
