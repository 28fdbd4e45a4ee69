"""How a command ends when it is told to stop, or its standard output fails."""

import _thread
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, NoReturn

from dr_pyomo.errors import printable
from dr_pyomo.outputs import STANDARD_OUTPUT, writing

_USUAL = (signal.SIGINT, signal.SIGTERM)
_SECONDS_TO_REPEAT = 0.02


def leave(message: str, status: int) -> NoReturn:
    with suppress(OSError):
        print(printable(message), file=sys.stderr)
    sys.exit(status)


@contextmanager
def on_signals(stop: Callable[[int], object], numbers: Sequence[int] = _USUAL) -> Iterator[None]:
    before = {number: signal.signal(number, lambda received, _: stop(received)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def interruptible() -> Iterator[None]:
    """A signal unwinds the command, so that its drafts and workers go with it."""
    received: list[int] = []
    is_over = threading.Event()

    def repeat() -> None:
        # Native solvers swallow the exception, and would let the command go on to a result.
        while not is_over.wait(_SECONDS_TO_REPEAT):
            _thread.interrupt_main(signal.Signals(received[0]))

    def stop(number: int) -> None:
        if not received:
            received.append(number)
            repeater.start()
        elif sys.exception() is not None:
            return
        raise KeyboardInterrupt

    repeater = threading.Thread(target=repeat, daemon=True)
    # A signal that the caller ignores, as nohup does, stays ignored.
    numbers = [n for n in (*_USUAL, getattr(signal, "SIGHUP", None)) if n and signal.getsignal(n) != signal.SIG_IGN]
    with on_signals(stop, numbers):
        try:
            try:
                yield
            finally:
                if received:
                    raise KeyboardInterrupt
        except KeyboardInterrupt:
            if received:
                is_over.set()
                repeater.join()
            leave("Interrupted. No unfinished file was kept.", 128 + (received[0] if received else signal.SIGINT))


class _CheckedOutput:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with writing(STANDARD_OUTPUT):
            return int(self._stream.write(text))

    def flush(self) -> None:
        with writing(STANDARD_OUTPUT):
            self._stream.flush()


@contextmanager
def checked_output() -> Iterator[None]:
    """Whatever prints, standard output fails as any other file does."""
    if sys.stdout is None:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A tag in another script must not stop a console that cannot show it.
        sys.stdout.reconfigure(errors="replace")
    output: Any = _CheckedOutput(sys.stdout)
    with redirect_stdout(output):
        try:
            yield
        finally:
            output.flush()
