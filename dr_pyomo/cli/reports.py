"""The command that turns a store into a page or a workbook, and the flags that others share with it."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from dr_pyomo.errors import InputError
from dr_pyomo.outputs import STANDARD_OUTPUT

if TYPE_CHECKING:
    from dr_pyomo.estimation.result import Result
    from dr_pyomo.operations.frames import Store

HtmlOption = Annotated[str | None, typer.Option(metavar="FILE", help="Write a report as one web page.")]
XlsxOption = Annotated[str | None, typer.Option(metavar="FILE", help="Write an Excel workbook.")]


def require_files(html: str | None, xlsx: str | None = None) -> None:
    for flag, file in (("--html", html), ("--xlsx", xlsx)):
        if file in (STANDARD_OUTPUT, ""):
            raise InputError(f"a report goes to a file. Give a name such as report.{flag[2:]}.", flag)


def write_reports(source: "Result | Store", html: str | None, xlsx: str | None, title: str | None, **more: Any) -> None:
    if xlsx:
        from dr_pyomo.report.workbook import write_xlsx

        write_xlsx(source, xlsx, title, **more)
    if html:
        from dr_pyomo.report.page import write_html

        write_html(source, html, title, **more)


def written(*files: str | None) -> str:
    return f"Wrote {' and '.join(filter(None, files))}."


def report(
    store: Annotated[str, typer.Option(metavar="URL", help="An SQLite file or an SQLAlchemy URL.")],
    html: HtmlOption = None,
    xlsx: XlsxOption = None,
    start: Annotated[str | None, typer.Option(metavar="DATE", help="The first period to show.")] = None,
    end: Annotated[str | None, typer.Option(metavar="DATE", help="The last period to show.")] = None,
    version: Annotated[int | None, typer.Option(metavar="N", help="Of the case; by default the last one run.")] = None,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="In place of the case's name.")] = None,
) -> None:
    """Make a report of stored results, with trends."""
    from dr_pyomo.cli.shared import require_outputs
    from dr_pyomo.operations.frames import Store

    if not (html or xlsx):
        raise InputError("nothing is asked for. Give --html FILE, --xlsx FILE or both.")
    require_files(html, xlsx)
    stored = Store(store, version)
    require_outputs([file] if (file := stored._shelf._database.file) else [], html, xlsx)
    write_reports(stored, html, xlsx, title, start=start, end=end)
    print(written(html, xlsx))
