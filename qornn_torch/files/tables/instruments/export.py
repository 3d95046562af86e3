"""A text as an instrument may have written it: lines of settings, and then numbers."""

import bisect
import itertools
import re
import warnings
from pathlib import Path

from qornn_torch.errors import InputError, InputWarning
from qornn_torch.files.tables import cells
from qornn_torch.files.tables.column_names import label_of
from qornn_torch.files.tables.delimited import table_in
from qornn_torch.files.tables.table import Table
from qornn_torch.text.numbers import number_in

_MOST_LINES, _MOST_CELLS = 500, 9
_WORD = re.compile(r"[^\W\d_]{2}|[^\W\d_][ _-]|#\d")


class Export:
    """``head`` has the cells of the lines above ``first``, the first row of ``width`` numbers."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.lines = path, text.split("\n")
        top = range(min(len(self.lines), _MOST_LINES))
        self.first = next((at for at in top if _is_numbers(self.row(at))), len(top))
        self.width = len(self.row(self.first))
        self.head = {at: row for at in range(self.first) if (row := self.row(at))}
        self.settings = self.settings_in(0, self.first)
        *_, self.names, self.last = [[""], [""], *self.head.values()]

    def row(self, at: int) -> list[str]:
        line = "".join(self.lines[at : at + 1])[:2000]
        return cells.split(line, next((mark for mark in ";\t,|" if mark in line), None))

    def find(self, pattern: str, stop: int | None = None) -> list[int]:
        """The lines that begin so."""
        begins = re.compile(rf'(?i)[\s"]*(?:{pattern})').match
        return [at for at, line in enumerate(self.lines[:stop]) if begins(line)]

    def settings_in(self, start: int, stop: int) -> dict[str, str]:
        settings = {}
        for at in range(start, stop):
            pair = re.fullmatch(r"([^,;\t]+?)[:=]\s([^,;\t]*|\d+,\d.*)\W*", self.lines[at][:200])
            name, *values = pair.groups() if pair else self.row(at) or [""]
            settings[cells.key(name)] = " ".join(values[:_MOST_CELLS]).strip()
        return settings

    def below_settings(self) -> int:
        """The line at which a plain table begins, with its header."""
        ends = [at for at, row in self.head.items() if _is_setting(row)] if self.width else []
        last = max(ends, default=-1)
        # A header above a setting is a header above a broken row, and stays to say so.
        is_broken = any(_is_header(row, self.width) for at, row in self.head.items() if at < last)
        if self.width == 1 and last > 0 and re.fullmatch(r"\w+ \S*\d[.,]\d+\s*", self.lines[last]):
            label = label_of(self.lines[last - 1].strip())
            is_broken |= label.is_known and label.quantity != "note" and not label.puzzle
        return 0 if is_broken else last + 1

    def sections(self, opening: str, closing: str) -> list[tuple[int, int]]:
        """The first line and the end of each. No numbers may stand between them."""
        starts, stops = self.find(opening), [*self.find(f"{opening}|{closing}"), len(self.lines)]
        spans = [(start + 1, stops[bisect.bisect(stops, start)]) for start in starts]
        for (_, stop), (start, _) in itertools.pairwise([*spans, (len(self.lines), 0)]):
            if stray := [at for at in range(stop, start) if _is_numbers(self.row(at))]:
                raise InputError(f"Line {stray[0] + 1} of {self.path} belongs to no trace.")
        return spans

    def table(
        self,
        instrument: str | None,
        start: int,
        names: list[str] | None = None,
        stop: int | None = None,
        count: str = "",
        **settings: str,
    ) -> Table:
        """Without ``names``, the lines have their own header. ``count`` is the stated length."""
        text = "\n" * start + "\n".join(self.lines[start:stop])
        table = table_in(self.path, text, names, has_gaps=True)
        stated, rows = number_in(count), len(table.columns[0].values)
        if stated and stated.value != rows:
            message = f"{self.path} says that it has {count} points, but has {rows}. Is it whole?"
            warnings.warn(message, InputWarning, stacklevel=2)
        return table._replace(settings=self.settings | settings, instrument=instrument)


def _is_numbers(row: list[str]) -> bool:
    filled = [cell for cell in row[:_MOST_CELLS] if cell]
    return bool(row and row[0]) and all(number_in(c) or cells.is_failure(c) for c in filled)


def _is_setting(row: list[str]) -> bool:
    is_named = _WORD.match(row[0]) and not cells.is_failure(row[0]) and len(row) < _MOST_CELLS
    return cells.key(row[0]) == "data" or (bool(is_named) and any(map(number_in, row[1:])))


def _is_header(row: list[str], width: int) -> bool:
    is_axis = re.match(r"(time|freq\w*|wavelength)\s*($|[(\[_])", row[0], re.IGNORECASE)
    return bool(is_axis) and len(row) == width and not any(re.match(r"\W?\d", c) for c in row)
