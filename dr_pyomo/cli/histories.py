"""The commands that work on readings over time."""

import logging
import sys
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

from dr_pyomo.cli import reports, shared
from dr_pyomo.cli.shared import CaseArgument, with_file_flags
from dr_pyomo.cli.stopping import on_signals
from dr_pyomo.errors import InputError, SolveError, listed, printable, quoted
from dr_pyomo.outputs import STANDARD_OUTPUT, csv_rows, scratch_folder
from dr_pyomo.solvers.chatter import diverted_output

if TYPE_CHECKING:
    from dr_pyomo.case.case import Case
    from dr_pyomo.data.periods import Periods

HistoryOption = Annotated[Path, typer.Option(metavar="FILE", help="A historian's export, or a folder of them.")]
WindowOption = Annotated[str | None, typer.Option(metavar="TIME", help="How long a stretch is averaged, such as 2h.")]
EveryOption = Annotated[str | None, typer.Option(metavar="TIME", help="The interval between periods.")]
SampleOption = Annotated[str | None, typer.Option(metavar="TIME", help="Read each tag's last value this often.")]
SkipOption = Annotated[bool, typer.Option("--skip-unsteady", help="Leave unsteady periods unreconciled.")]
StartOption = Annotated[str | None, typer.Option(metavar="FROM", help="Start from the readings, or the last solution.")]
CsvOption = Annotated[str | None, typer.Option(metavar="FILE", help="A row for each period; - is standard output.")]
_METHODS_HELP = "robust_horizon, element_weights, vector_weights or least_squares"
_STORE_HELP = "An SQLite file or an SQLAlchemy URL."


def _load(path: Path, readings: Path, files: dict[str, Any], *outputs: str | None, store: str | None = None) -> "Case":
    from dr_pyomo.data.history.reader import files_at

    case = shared.load(path, False, files)
    shared.require_outputs([*case.files, *files_at(readings)], *outputs, store=store)
    return case


def _periods(case: "Case", **flags: Any) -> "Periods":
    return replace(case.periods, **{key: value for key, value in flags.items() if value})


@with_file_flags(shared.HISTORY_FLAGS)
def series(
    case: CaseArgument,
    readings: HistoryOption,
    estimator: shared.EstimatorOption = None,
    window: WindowOption = None,
    every: EveryOption = None,
    sample: SampleOption = None,
    skip_unsteady: SkipOption = False,
    start: StartOption = None,
    csv: CsvOption = None,
    store: Annotated[str | None, typer.Option(metavar="URL", help=_STORE_HELP)] = None,
    html: reports.HtmlOption = None,
    xlsx: reports.XlsxOption = None,
    workers: shared.WorkersOption = 1,
    scheduler: shared.SchedulerOption = None,
    solver: shared.SolverOption = "auto",
    solver_option: shared.SolverOptions = None,
    time_limit: shared.TimeLimitOption = 60.0,
    **files: Any,
) -> None:
    """Reconcile a history, and name the instruments to service."""
    from dr_pyomo.operations.frames import Store, column_names, interleaved
    from dr_pyomo.operations.series import Run
    from dr_pyomo.report.terminal import literal
    from dr_pyomo.report.workbook import require_room

    reports.require_files(html, xlsx)
    loaded = _load(case, readings, files, csv, html, xlsx, store=store)
    periods = _periods(loaded, window=window, every=every, sample=sample, skip_unsteady=skip_unsteady, start=start)
    with ExitStack() as scratch, ExitStack() as stack:
        write = stack.enter_context(csv_rows(csv)) if csv else None
        if store is None and (html or xlsx):
            store = str(Path(scratch.enter_context(scratch_folder()), "report.db"))
        with diverted_output():
            options = shared.solver_options(solver_option)
            reconciler = loaded.reconciler(estimator, solver, solver_options=options, time_limit=time_limit)
            run = Run(
                reconciler, history := loaded.history(readings), periods, store, loaded.name, loaded._steady_notes
            )
            if xlsx:
                require_room(run.total, len(run.runner.names))
            names, advance = run.runner.names, stack.enter_context(shared.progress_bar("Reconciling", run.total))
            if write:
                write(["time", "status", *column_names(names)], [])
            for records in run.batches(workers, scheduler):
                for record in records if write else ():
                    write([history.clock.text(record.time), record.status], interleaved(record, len(names)).tolist())  # type: ignore[misc]
                advance(len(records))
            lines = [loaded.name, run.summary()]
        # A report that fails must not cost the table.
        stack.close()
        if (html or xlsx) and run.counts["ok"] + run.counts["unsteady"]:
            first, last = (history.clock.text(time) for time in run.span)
            reports.write_reports(Store(store), html, xlsx, loaded.name, start=first, end=last)
            lines.append(reports.written(html, xlsx))
    Console(stderr=csv == STANDARD_OUTPUT).print(literal("\n".join(lines)), soft_wrap=True)
    if run.counts["failed"] and not run.counts["ok"] + run.counts["unsteady"]:
        raise SolveError("no period could be reconciled. The first failure above says why.")


@with_file_flags(shared.HISTORY_FLAGS)
def track(
    case: CaseArgument,
    readings: HistoryOption,
    method: Annotated[str | None, typer.Option(metavar="NAME", help=f"{_METHODS_HELP}.")] = None,
    csv: CsvOption = None,
    events: Annotated[str | None, typer.Option(metavar="FILE", help="A CSV row for each outlier and jump.")] = None,
    delay: Annotated[int, typer.Option(metavar="N", help="How many later samples each estimate may use.")] = 0,
    whole: Annotated[bool, typer.Option("--whole", help="Reconcile the whole record at once.")] = False,
    **files: Any,
) -> None:
    """Follow a plant that moves, sample by sample."""
    from dr_pyomo.operations.frames import column_names, interleaved
    from dr_pyomo.operations.tracking import Event, Trace, record_of
    from dr_pyomo.report.terminal import literal

    loaded = _load(case, readings, files, csv, events)
    if csv == events == STANDARD_OUTPUT:
        raise InputError("only one table can go to standard output. Give the other a file.", "--events")
    with ExitStack() as stack:
        write, write_event = (
            stack.enter_context(csv_rows(file)) if file else lambda *_: None for file in (csv, events)
        )
        with diverted_output():
            trace = Trace(loaded.tracker(method), history := loaded.history(readings), delay, whole)
            names, advance = trace.runner.names, stack.enter_context(shared.progress_bar("Tracking", trace.total))
            write(["time", "status", *column_names(names)], [])
            write_event(Event._fields, [])
            when = history.clock.text
            for moment in trace.moments(lambda event: write_event([when(event.time), *event[1:3]], event[3:])):
                write([when(moment.time), moment.status], interleaved(record_of(moment), len(names)).tolist())
                advance()
    text = literal("\n".join([loaded.name, *trace.verdict(), *trace.notes, *loaded.notes]))
    Console(stderr=STANDARD_OUTPUT in (csv, events)).print(text, soft_wrap=True)
    for warning in trace.warnings:
        Console(stderr=True).print(literal(f"Warning. {warning}"), soft_wrap=True)
    if trace.counts["failed"] == trace.total:
        raise SolveError("no sample could be reconciled. The first failure above says why.")


@with_file_flags(shared.HISTORY_FLAGS)
def noise(case: CaseArgument, readings: HistoryOption, json: shared.JsonOption = None, **files: Any) -> None:
    """Estimate sigmas and correlations from a history."""
    from dr_pyomo.data.history.noise import estimate_noise
    from dr_pyomo.estimation.table import plain
    from dr_pyomo.report.terminal import print_noise

    loaded = _load(case, readings, files, json)
    found, tags = estimate_noise(history := loaded.history(readings)), [sensor.tag for sensor in loaded.sensors]
    sigmas = {tag: {key: plain(value) for key, value in row.items()} for tag, row in found.sigmas.loc[tags].iterrows()}
    pairs = [pair for pair in found.correlations if {*pair[:2]} <= {*tags}]
    data = {"format": 1, "sigmas": sigmas, "correlations": pairs, "notes": history.notes}
    shared.deliver(data, json, lambda: print_noise(Console(), loaded.name, data))


@with_file_flags(shared.HISTORY_FLAGS)
@on_signals(lambda _: sys.exit())
def watch(
    case: CaseArgument,
    source: Annotated[str, typer.Option(metavar="URL", help="A file, a folder, a database URL or opc.tcp://...")],
    store: Annotated[str, typer.Option(metavar="URL", help=_STORE_HELP)],
    query: Annotated[str | None, typer.Option(metavar="SQL", help="For a database, in place of the case's.")] = None,
    poll: Annotated[str, typer.Option(metavar="TIME", help="How often to look for new readings.")] = "10s",
    since: Annotated[str | None, typer.Option(metavar="DATE", help="Where to begin with an empty store.")] = None,
    method: Annotated[str | None, typer.Option(metavar="NAME", help=f"Track the plant: {_METHODS_HELP}.")] = None,
    html: Annotated[
        str | None, typer.Option(metavar="FILE", help="Keep a page of the latest periods up to date.")
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Catch up, and then stop.")] = False,
    estimator: shared.EstimatorOption = None,
    window: WindowOption = None,
    every: EveryOption = None,
    sample: SampleOption = None,
    skip_unsteady: SkipOption = False,
    start: StartOption = None,
    solver: shared.SolverOption = "auto",
    solver_option: shared.SolverOptions = None,
    time_limit: shared.TimeLimitOption = 60.0,
    **files: Any,
) -> None:
    """Reconcile each new period as its readings arrive, until stopped. A case with [dynamics] is tracked."""
    from dr_pyomo.data.durations import SECOND, duration
    from dr_pyomo.operations.runner import Feeder, Runner
    from dr_pyomo.operations.sources.source import source_at
    from dr_pyomo.operations.tracking import TrackRunner
    from dr_pyomo.operations.watch import Watcher, log

    reports.require_files(html)
    loaded = _load(case, Path(source), files, html, store=store)
    seconds, first = duration(poll, "poll") / SECOND, _moment(since)
    periods = _periods(loaded, window=window, every=every, sample=sample, skip_unsteady=skip_unsteady, start=start)
    log.handlers, log.propagate = [handler := logging.StreamHandler()], False
    handler.setFormatter(_OneLine("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    log.setLevel(logging.INFO)
    with diverted_output():
        options = shared.solver_options(solver_option)
        steady = {"estimator": estimator, "window": window, "every": every, "sample": sample, "start": start}
        steady_flags = [f"--{key}" for key, value in steady.items() if value]
        if method and steady_flags:
            raise InputError(f"tracking takes each sample as it comes. Leave out {listed(steady_flags)}.", "--method")
        runner: Feeder
        if method or (loaded._dynamics and not steady_flags):
            runner = TrackRunner(loaded.tracker(method))
        else:
            reconciler = loaded.reconciler(estimator, solver, solver_options=options, time_limit=time_limit)
            runner = Runner(reconciler, periods)
        settings = replace(loaded.source, query=query or loaded.source.query)
        readings = source_at(source, settings, runner.intake, loaded.options, bool(runner.periods.lengths[0]), first)
        runner.title, watcher = loaded.name, Watcher(runner, readings, store, first)
        if html:
            from dr_pyomo.report.live import LivePage

            watcher.after_each_look = LivePage(runner, html, loaded.notes).refresh
        with on_signals(lambda _: setattr(watcher, "is_stopped", True)):
            if once:
                return watcher.catch_up()
            log.info("Watching %s.", loaded.name)
            watcher.run(seconds)
            log.info("Stopped.")


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def _moment(text: str | None) -> datetime | None:
    try:
        return None if text is None else datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f'{quoted(text)} is no date. Write it like "2024-04-12 22:00".', "--since") from None
