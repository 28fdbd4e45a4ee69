"""A report as one HTML file that needs nothing else."""

import os
from typing import TYPE_CHECKING, Any

from dr_pyomo.estimation.sensor import SIGMAS_IN_95
from dr_pyomo.outputs import write_text
from dr_pyomo.report.content import Content, content_of
from dr_pyomo.report.drawing import Drawing
from dr_pyomo.report.sheets import Data, Number, half_width

if TYPE_CHECKING:
    from dr_pyomo.estimation.result import Result
    from dr_pyomo.operations.frames import Store

_MOST_ROWS, _MOST_ACTIONS = 5000, 20


def _card(name: str, kpi: Data) -> dict[str, str]:
    value, sigma = kpi["value"], kpi["sigma"]
    if value is None:
        return {"name": name, "value": "off" if kpi["status"] == "off" else "unknown", "spread": "", "interval": ""}
    low, high = (Number(value + side * SIGMAS_IN_95 * sigma, sigma) for side in (-1, 1))
    spread, interval = (str(half_width(sigma)), f"{low} to {high}") if sigma else ("", "")
    return {"name": name, "value": str(Number(value, sigma)), "spread": spread, "interval": interval}


def page_of(content: Content, refresh: int = 0) -> str:
    """With `refresh`, the page reloads itself after so many seconds of being left alone."""
    from dr_pyomo.report.rendering import rendered

    return rendered(
        "page.html",
        title=content.title,
        subtitle=content.subtitle,
        verdict=content.verdict,
        drawing=Drawing(content.diagram, content.result, content.to_service),
        kpis=[_card(name, kpi) for name, kpi in content.result["kpis"].items()],
        history=content.past
        and content.past.page_data(content.result, [action.name for action in content.verdict.actions]),
        sheets=[*content.past_sheets, *(sheet for sheet in content.sheets if sheet.title != "KPIs")],
        history_sheets=len(content.past_sheets),
        refresh=refresh,
        most_rows=_MOST_ROWS,
        most_actions=_MOST_ACTIONS,
    )


def write_html(
    source: "Result | Store",
    file: str | os.PathLike[str],
    title: str | None = None,
    *,
    start: Any = None,
    end: Any = None,
    vdi2048: bool = False,
) -> None:
    """Write the report of one period, or of a stored history from `start` to `end`. `vdi2048` adds its criteria."""
    write_text(page_of(content_of(source, title, start, end, vdi2048)), os.fspath(file))
