"""A report as an Excel workbook. Text is only ever written as text, so no name can become a formula or a link."""

import io
import math
import os
import traceback
from collections.abc import Iterable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from dr_pyomo.errors import InputError, no_temporary_file
from dr_pyomo.outputs import scratch_folder, write_bytes
from dr_pyomo.report.content import Content, content_of
from dr_pyomo.report.sheets import Data, Number, Sheet

if TYPE_CHECKING:
    from dr_pyomo.estimation.result import Result
    from dr_pyomo.operations.frames import Store
    from dr_pyomo.operations.records import Record

_MOST_CELLS, _MOST_COLUMNS, _MOST_ROWS = 10_000_000, 16_384, 1_048_575
_TONES = {
    "good": {"font_color": "#1f7a45"},
    "bad": {"font_color": "#b3201c", "bg_color": "#fde9e7"},
    "warning": {"font_color": "#9c5f00", "bg_color": "#fff3dc"},
    "screened": {"font_color": "#6a45a8"},
    "missing": {"font_color": "#7d8791"},
    "off": {"font_color": "#7d8791"},
}
_HEADING = {"bold": True, "font_color": "#ffffff", "bg_color": "#1d5c96"}
_PROSE_WIDTH = 120


def _pattern(number: Number) -> str:
    """Excel's format for the digits that a page would show. The cell keeps them all."""
    text = str(number)
    decimals = len(text.partition("e")[0].partition(".")[2])
    return f"0.{'0' * max(decimals, 1)}E+00" if "e" in text else f"#,##0{'.' * bool(decimals)}{'0' * decimals}"


class _Book:
    def __init__(self, file: io.BytesIO, scratch: str) -> None:
        import xlsxwriter

        self.book = xlsxwriter.Workbook(file, {"constant_memory": True, "tmpdir": scratch})
        self._style = cache(lambda **style: self.book.add_format(style))

    def close(self) -> None:
        from xlsxwriter.exceptions import FileCreateError

        try:
            self.book.close()
        except FileCreateError as error:
            # Its archive must be closed before the buffer is, or Python prints a traceback when it collects them.
            traceback.clear_frames(error.args[0].__traceback__)
            raise error.args[0] from None

    def summary(self, content: Content) -> None:
        page, verdict = self.book.add_worksheet("Summary"), content.verdict
        page.hide_gridlines(2)
        page.set_column(0, 0, _PROSE_WIDTH)
        page.fit_to_pages(1, 0)
        large: dict[str, Any] = {"bold": True, "font_size": 14}
        lines: list[tuple[str, dict[str, Any]]] = [(content.title, large), (content.subtitle, _TONES["off"]), ("", {})]
        lines += [(verdict.headline, large | _TONES.get(verdict.tone, {})), (verdict.explanation, {})]
        actions = [f"{number}. {action.text}" for number, action in enumerate(verdict.actions, start=1)]
        for heading, texts in (("What to do", actions), ("Also worth knowing", verdict.remarks)):
            lines += [("", {}), (heading, {"bold": True}), *((text, {}) for text in texts)] if texts else []
        for row, (text, style) in enumerate(lines):
            page.set_row(row, (style.get("font_size", 11) + 5) * max(math.ceil(len(text) / _PROSE_WIDTH), 1))
            page.write_string(row, 0, text, self._style(text_wrap=True, valign="top", **style))

    def _headed(
        self, title: str, headings: Sequence[str], widths: Sequence[float], rows: int, right: Sequence[bool]
    ) -> Any:
        page = self.book.add_worksheet(title)
        for column, (heading, width) in enumerate(zip(headings, widths, strict=True)):
            page.set_column(column, column, min(max(width + 2, len(heading) + 5), 70))
            page.write_string(0, column, heading, self._style(align="center" if right[column] else "left", **_HEADING))
        page.freeze_panes(1, 1)
        page.autofilter(0, 0, rows, len(headings) - 1)
        page.set_landscape()
        page.fit_to_pages(1, 0)
        page.repeat_rows(0)
        return page

    def table(self, sheet: Sheet, prefix: str = "") -> None:
        widths = [max(len(str(row[n])) for row in sheet.rows[:1000]) * 1.15 for n in range(len(sheet.headings))]
        right = [isinstance(cell, Number) for cell in sheet.rows[0]]
        page = self._headed(prefix + sheet.title, sheet.headings, widths, len(sheet.rows), right)
        for number, row in enumerate(sheet.rows, start=1):
            tone = _TONES.get(sheet.tone(row), {})
            for column, cell in enumerate(row):
                if isinstance(cell, Number) and cell.value is not None:
                    page.write_number(number, column, cell.value, self._style(num_format=_pattern(cell), **tone))
                elif text := str(cell):
                    page.write_string(number, column, text, self._style(num_format="@", **tone))
                else:
                    page.write_blank(number, column, None, self._style(**tone))

    def history(self, store: "Store", count: int, records: "Iterable[Record]", variables: Data) -> None:
        from dr_pyomo.operations.frames import column_names, interleaved

        names, clock = store._shelf.description["names"], store._shelf.clock
        headings = ["time", "status", "findings", *column_names(names)]
        for number, name in enumerate(names):
            if uom := variables.get(name, {}).get("uom"):
                headings[3 + 2 * number] += f" [{uom}]"
        page = self._headed("History", headings, [19, 9, 20] + [11] * 2 * len(names), count, [False] * len(headings))
        dated, text = self._style(num_format="yyyy-mm-dd hh:mm:ss"), self._style(num_format="@")
        for row, record in enumerate(records, start=1):
            if clock.is_elapsed:
                page.write_number(row, 0, float(clock.text(record.time)))
            else:
                page.write_datetime(row, 0, clock.moment(record.time).replace(tzinfo=None), dated)
            page.write_string(row, 1, record.status, text)
            page.write_string(row, 2, "; ".join(record.findings), text)
            for column, value in enumerate(interleaved(record, len(names)).tolist(), start=3):
                if math.isfinite(value):
                    page.write_number(row, column, value)


def require_room(periods: int, names: int) -> None:
    if (columns := 2 * names + 3) > _MOST_COLUMNS or periods > _MOST_ROWS or periods * columns > _MOST_CELLS:
        raise InputError(
            f"{periods:,} periods in {columns:,} columns are too many for a workbook, which takes {_MOST_CELLS:,} "
            f"cells in up to {_MOST_COLUMNS:,} columns. Report a shorter stretch, or write CSV."
        )


def write_xlsx(
    source: "Result | Store",
    file: str | os.PathLike[str],
    title: str | None = None,
    *,
    start: Any = None,
    end: Any = None,
    vdi2048: bool = False,
) -> None:
    """Write the workbook of one period, or of a stored history from `start` to `end`. `vdi2048` adds its criteria."""
    store: Any = source if hasattr(source, "_shelf") else None
    if store:
        require_room(count := store._shelf.count(**store._limits(start, end)), len(store._shelf.description["names"]))
    content = content_of(source, title, start, end, vdi2048)
    with scratch_folder() as scratch:
        book = _Book(data := io.BytesIO(), scratch)
        try:
            book.summary(content)
            for sheet in content.past_sheets:
                book.table(sheet)
            if store:
                book.history(store, count, store._records(start, end), content.result["variables"])
            for sheet in content.sheets:
                book.table(sheet, "Last " * bool(store))
            book.close()
        except OSError as error:
            raise InputError(no_temporary_file(error).cause, os.fspath(file)) from None
    write_bytes(data.getvalue(), os.fspath(file))
