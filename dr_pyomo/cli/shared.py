"""The arguments that commands have in common, and what is done with them."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from os.path import exists, realpath
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from rich.console import Console

from dr_pyomo.errors import InputError, quoted
from dr_pyomo.outputs import STANDARD_OUTPUT, require_writable, write_json
from dr_pyomo.solvers.chatter import diverted_output

if TYPE_CHECKING:
    from dr_pyomo.case.case import Case

CaseArgument = Annotated[
    Path,
    typer.Argument(
        metavar="CASE", help="A case file, its folder, a table of streams, or the name of a bundled example."
    ),
]
JsonOption = Annotated[str | None, typer.Option(metavar="FILE", help="Write everything as JSON; - is standard output.")]
EstimatorOption = Annotated[str | None, typer.Option(metavar="NAME", help="In place of the case's own.")]
SolverOption = Annotated[
    str, typer.Option(metavar="NAME", help="auto, ipopt, cyipopt, ipopt_executable, bonmin or scip.")
]
SolverOptions = Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="Passed on; repeat it.")]
TimeLimitOption = Annotated[float, typer.Option(metavar="SECONDS", help="For choosing the auto switches.")]
WorkersOption = Annotated[int, typer.Option(metavar="N", help="How many local processes to use.")]
SchedulerOption = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Of a Dask cluster to use instead.")]

_FILE_FLAGS = {
    "decimal": ("MARK", "The decimal mark, if it is ambiguous."),
    "encoding": ("NAME", "Of text that is not Unicode, such as cp1251."),
    "sheet": ("NAME", "Of a workbook, if several fit."),
    "quality": ("NAME", "The convention of quality codes, or the good codes."),
    "date_order": ("ORDER", "dmy, mdy or ymd, if dates are ambiguous."),
    "time_unit": ("UNIT", "Of numeric times: seconds, epoch_s, epoch_ms or excel."),
    "timezone": ("ZONE", "Of local times, such as Europe/Madrid."),
    "duplicates": ("WHICH", "Keep the first or last of two values at one time."),
}
TABLE_FLAGS, HISTORY_FLAGS = list(_FILE_FLAGS)[:4], list(_FILE_FLAGS)


def with_file_flags(keys: list[str]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Gives a command these flags, which reach it as its `**files`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def flagged(**arguments: Any) -> None:
            command(**arguments)

        own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        for key in keys:
            option = typer.Option(metavar=_FILE_FLAGS[key][0], help=_FILE_FLAGS[key][1])
            flagged.__annotations__[key] = hint = Annotated[str | None, option]
            own.append(inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint))
        flagged.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
        return flagged

    return decorate


def pairs(given: list[str] | None, flag: str) -> dict[str, str]:
    parts = [entry.partition("=") for entry in given or ()]
    for key, sign, _ in parts:
        if not sign:
            raise InputError(f"{quoted(key)} has no value. Write it like NAME=VALUE.", flag)
    return {key.strip(): value.strip() for key, _, value in parts}


def solver_options(given: list[str] | None) -> dict[str, str]:
    return pairs(given, "--solver-option")


def load(path: Path, readings: Path | Literal[False] | None, files: dict[str, Any], *outputs: str | None) -> "Case":
    from dr_pyomo.case.case import load_case
    from dr_pyomo.case.examples import bundled

    with diverted_output():
        case = load_case(path if exists(path) else bundled().get(str(path), path), readings, **files)
    require_outputs(case.files, *outputs)
    return case


def require_outputs(inputs: list[Path], *outputs: str | None, store: str | None = None) -> None:
    """Before any long work: each can be written, and none is an input or another output."""
    files = [output for output in outputs if output is not None and output != STANDARD_OUTPUT]
    for file in files:
        require_writable(file)
    taken = set(map(realpath, inputs))
    for output in [store, *files] if store else files:
        if realpath(output) in taken:
            raise InputError("this file is part of the case, and would be overwritten. Choose another name.", output)
        taken.add(realpath(output))


def deliver(data: dict[str, Any], json: str | None, show: Callable[[], None]) -> None:
    """JSON on standard output takes the place of what `show` prints."""
    if json is not None:
        write_json(data, json)
    if json != STANDARD_OUTPUT:
        show()


@contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[..., None]]:
    """Gives a function that advances it. It shows only in a terminal."""
    from rich.progress import Progress

    if not (console := Console(stderr=True)).is_terminal:
        # Disabled, an older Rich would still print a blank line.
        yield lambda steps=1: None
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield lambda steps=1: bar.advance(task, steps)
