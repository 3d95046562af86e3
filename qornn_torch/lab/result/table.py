"""A fit's table, for a console and for a notebook."""

import html
import math
import textwrap
from typing import NamedTuple

from qornn_torch.text.units import UNITS, Unit, suited_to

Cells = list[list[str]]

_MOST_ALTERNATIVES, _MOST_RESONANCES = 3, 12
_PLAIN = Unit("", "ratio")
_HEADS = {"loaded_q": "loaded Q", "fsr": "free spectral range"}


class Row(NamedTuple):
    """``values`` has the solution's, and then each alternative's."""

    name: str
    values: list[float]
    error: float
    unit: str
    marks: list[str]


def of_values(rows: list[Row]) -> Cells:
    others = range(1, min(len(rows[0].values), _MOST_ALTERNATIVES + 1))
    table = [["name", "value", "error", "unit", *(f"alternative {n}" for n in others), "remark"]]
    for name, values, error, unit, marks in rows:
        first, *rest = (_rounded(value, error) for value in values[: len(others) + 1])
        table.append([name, first, _rounded(error, error), unit, *rest, "; ".join(marks)])
    return _without_empty_columns(table)


def of_resonances(resonances: list[dict[str, tuple[float, float]]], in_hertz: bool) -> list[Cells]:
    def cell(name: str, value: float, error: float) -> str:
        if math.isnan(value):
            return ""
        is_frequency = in_hertz and name not in ("loaded_q", "finesse")
        # The error of a centre would be a row of zeros in the centre's unit.
        sizes = abs(value), abs(value) if abs(value) < 1e4 * error or not error else error
        units = [suited_to(size, UNITS["hz"]) if is_frequency else _PLAIN for size in sizes]
        texts = [
            _rounded(number / unit.size, error / unit.size)
            for number, unit in zip((value, error), units, strict=True)
        ]
        first = f"{texts[0]} {units[0].name}" if units[0] != units[1] else texts[0]
        return f"{first}{f' +- {texts[1]}' * (error > 0)} {units[1].name}".strip()

    if not resonances:
        return []
    table = [["resonance", *(_HEADS.get(name, name) for name in resonances[0])]]
    for number, each in enumerate(resonances[:_MOST_RESONANCES], 1):
        table.append([str(number), *(cell(name, *pair) for name, pair in each.items())])
    if more := len(resonances[_MOST_RESONANCES:]):
        table.append([f"{more:,} more", *[""] * len(resonances[0])])
    return [_without_empty_columns(table)]


def _without_empty_columns(table: Cells) -> Cells:
    used = [column for column in zip(*table, strict=True) if any(column[1:])]
    return [*map(list, zip(*used, strict=True))]


def _rounded(value: float, error: float) -> str:
    """To the second digit of the error."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.{7 if error == 0 else 4}g}"
    last = math.floor(math.log10(error)) - 1
    if last > 4 or (last < -6 and abs(value) < 1e-4):
        digits = math.floor(math.log10(max(abs(value), error))) - last
        return f"{value:.{min(digits, 14)}e}"
    return f"{round(value, -last) + 0:.{min(max(-last, 0), 15)}f}"


def as_text(tables: list[Cells], sentences: list[str]) -> str:
    lines = []
    for table in tables:
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table] + [""]
    return "\n".join([*lines, *(textwrap.fill(each, 100) for each in sentences)])


def as_html(tables: list[Cells], sentences: list[str]) -> str:
    def line(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    bodies = [line(head, "th") + "".join(line(row, "td") for row in rows) for head, *rows in tables]
    paragraphs = "".join(f"<p>{html.escape(each)}</p>" for each in sentences)
    return "".join(f"<table>{body}</table>" for body in bodies) + paragraphs
