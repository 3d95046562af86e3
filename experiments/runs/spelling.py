"""Suggesting the option that was meant."""

import difflib
from collections.abc import Collection

from qornn_torch.errors import InputError


def require_known(name: str, known: Collection[str], where: str = "") -> None:
    if name in known:
        return
    same_ending = [each for each in known if each.rpartition(".")[2] == name.rpartition(".")[2]]
    shortened = [each for each in known if _with_initials(each) == name]
    close = same_ending or shortened or difflib.get_close_matches(name, known, n=1, cutoff=0.75)
    close = close or [each for each in known if _resembles(name, each)]
    hint = f"Did you mean {close[0]}?" if close else f"The options are {', '.join(known)}."
    raise InputError(f"Unknown option {name}{where}. {hint}")


def _with_initials(option: str) -> str:
    section, dot, last = option.rpartition(".")
    return section + dot + "".join(word[0] for word in last.split("_"))


def _resembles(name: str, option: str) -> bool:
    """Whether the last part is a misspelling, the start or the initials of the option's."""
    typed, right = name.rpartition(".")[2], option.rpartition(".")[2]
    is_close = bool(difflib.get_close_matches(typed, [right], cutoff=0.75))
    return (
        is_close or typed == _with_initials(right) or (len(typed) > 2 and right.startswith(typed))
    )
