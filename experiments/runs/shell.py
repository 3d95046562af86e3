"""Commands that a run prints for its user to copy."""

import re
import shlex
import sys


def command_line(*words: object) -> str:
    if sys.platform != "win32":
        return shlex.join(map(str, words))
    # Both cmd and PowerShell take double quotes, and no path holds one.
    return " ".join(w if re.fullmatch(r"[\w.:/\\=-]+", w) else f'"{w}"' for w in map(str, words))
