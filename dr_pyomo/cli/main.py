"""The `dr-pyomo` command. Each command imports what it needs, so that `--help` is instant."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from dr_pyomo.cli import design, histories, reports, snapshots
from dr_pyomo.cli.stopping import checked_output, interruptible, leave
from dr_pyomo.errors import ReconciliationError, SolveError
from dr_pyomo.outputs import write_folder

BAD_INPUT, NO_SOLUTION = 2, 3

app = typer.Typer(
    help="Reconcile plant readings: values that close every balance, and how sure each is.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for command in (
    snapshots.reconcile,
    snapshots.check,
    histories.series,
    histories.track,
    histories.watch,
    reports.report,
    histories.noise,
    snapshots.optimize,
    design.design,
    snapshots.study,
):
    app.command()(command)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="Leave out to list them.")] = None,
    folder: Annotated[Path | None, typer.Argument(metavar="DIR", help="By default a folder called NAME.")] = None,
) -> None:
    """List the bundled cases, or copy one out with all that it needs."""
    from dr_pyomo.case.examples import bundled, files_of, title

    if name is not None:
        write_folder(files_of(name), folder := folder or Path(name))
        print(f"Wrote {folder / 'case.toml'}. Give it to: dr-pyomo reconcile")
        return
    width = max(map(len, bundled()))
    for example_name, file in bundled().items():
        print(f"{example_name:{width}}  {title(file)}")


def main(arguments: list[str] | None = None) -> None:
    # Importing and building make many objects and little garbage.
    gc.set_threshold(50_000)
    try:
        with interruptible(), checked_output():
            app(arguments, prog_name="dr-pyomo")
    except ReconciliationError as error:
        leave(str(error), NO_SOLUTION if isinstance(error, SolveError) else BAD_INPUT)
