"""A page that keeps up with a store while `watch` fills it."""

import time

from dr_pyomo.operations.records import Record
from dr_pyomo.operations.runner import Feeder, Runner
from dr_pyomo.operations.service import advice_on
from dr_pyomo.operations.store import Shelf
from dr_pyomo.outputs import write_text
from dr_pyomo.report.content import history_content
from dr_pyomo.report.page import page_of

_MOST_PERIODS, _MOST_NUMBERS = 2000, 5_000_000
_RELOAD_SECONDS = 60
# So that the page takes at most a tenth of the time.
_REST = 9


class LivePage:
    """It shows the latest periods, and reads from the store only those that have changed."""

    def __init__(self, runner: Feeder, file: str, notes: list[str]) -> None:
        self._runner, self._file, self._notes = runner, file, notes
        self._most = max(min(_MOST_PERIODS, _MOST_NUMBERS // len(runner.names)), 50)
        self._records: dict[int, Record] = {}
        self._digests: dict[int, str] = {}
        self._due = 0.0

    def refresh(self, shelf: Shelf) -> None:
        if (began := time.monotonic()) < self._due or (digests := shelf.digests(self._most)) == self._digests:
            return
        changed = [moment for moment, digest in digests.items() if self._digests.get(moment) != digest]
        fresh = {row.time: Record.of(row) for row in shelf.all_rows(min(changed), max(changed))} if changed else {}
        self._records = {moment: fresh.get(moment) or self._records[moment] for moment in digests}
        if any(record.values is not None for record in self._records.values()):
            records, runner = list(self._records.values()), self._runner
            advice = advice_on(runner.reconciler, records, shelf.clock) if isinstance(runner, Runner) else None
            content = history_content(shelf, len(records), records, advice, runner.title)
            content.verdict.remarks.extend(self._notes)
            write_text(page_of(content, _RELOAD_SECONDS), self._file)
        self._digests, self._due = digests, time.monotonic() + _REST * (time.monotonic() - began)
