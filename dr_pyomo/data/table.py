"""Delimited text with a header row, as spreadsheets and historians export it."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from dr_pyomo.data.numbers import NumberReader
from dr_pyomo.data.text import read_text
from dr_pyomo.errors import InputError, listed, quoted

MAX_ROWS = 1_000_000

_SEPARATORS = ",;\t| "
_MOST_TITLE_ROWS = 50


@dataclass(frozen=True)
class TextTable:
    """`rows` maps a line number to its cells that are not blank, by column name in snake case."""

    columns: list[str]
    rows: dict[int, dict[str, str]]
    separator: str

    def numbers(self, columns: Sequence[str], decimal: str | None) -> NumberReader:
        cells = (row[column] for row in self.rows.values() for column in columns if column in row)
        return NumberReader(cells, self.separator, decimal)


def _column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().casefold())


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error:
        raise InputError("a cell is too long. Look for a quotation mark that is not closed.", f"line {line}") from None


def read_table(path: Path, required: Sequence[str]) -> TextTable:
    """The table whose header is the first row that names all the `required` columns."""
    text = read_text(path)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"the file has more than the limit of {MAX_ROWS:,} lines. Check that it is the right one.")
    for separator in _SEPARATORS:
        records = _records(text, separator)
        for line, cells in islice(records, _MOST_TITLE_ROWS):
            columns = [_column_name(cell) for cell in cells]
            if set(required) <= set(columns):
                named = [column for column in columns if column]
                if len(set(named)) < len(named):
                    twice = max(named, key=named.count)
                    raise InputError(f"two columns are called {quoted(twice)}. Keep one.", f"line {line}")
                return TextTable(named, dict(_rows(records, columns)), separator)
    first = text.strip().partition("\n")[0]
    found = f"it begins {quoted(first)}" if first else "the file is empty"
    raise InputError(f"no row names the columns {listed(required)}: {found}. Put a header row above the data.")


def _rows(records: Iterator[tuple[int, list[str]]], columns: list[str]) -> Iterator[tuple[int, dict[str, str]]]:
    width = max(position for position, column in enumerate(columns, start=1) if column)
    for line, cells in records:
        if not any(cells) or [_column_name(cell) for cell in cells] == columns:
            continue
        if cells[0].startswith("#") and not any(cell[:1].isdigit() for cell in cells[1:]):
            continue
        if any(cells[width:]):
            raise InputError(
                "the row has more cells than the header. If a number or a name holds the separator, put it in quotes.",
                f"line {line}",
            )
        row = {column: cell for column, cell in zip(columns, cells, strict=False) if column and cell}
        if any("\n" in cell for column, cell in row.items() if column in ("tag", "value", "sigma", "variable")):
            raise InputError("a cell runs over several lines. Close its quotation mark.", f"line {line}")
        yield line, row
