"""Writing output, so that a failure leaves no half-written file and harms no earlier one."""

import csv
import errno
import json
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TextIO

from dr_pyomo.errors import InputError, listed, no_temporary_file

STANDARD_OUTPUT = "-"

# What a shell reports for any program whose reader has left.
_BROKEN_PIPE = 141
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_DESCRIPTORS = "/proc/self/fd"


def write_json(data: dict[str, Any], destination: str) -> None:
    write_text(json.dumps(data, indent=2, allow_nan=False) + "\n", destination)


def write_text(text: str, destination: str) -> None:
    write_bytes(text.encode(errors="replace"), destination)


def write_bytes(data: bytes, destination: str) -> None:
    with _replacing(destination) as file, writing(destination):
        file.buffer.write(data)


@contextmanager
def csv_rows(destination: str) -> Iterator[Callable[[Sequence[str], Sequence[float]], None]]:
    """Gives a function that writes some texts and then some numbers as a row. NaN is an empty cell."""

    def write(texts: Sequence[str], numbers: Sequence[float]) -> None:
        with writing(destination):
            writer.writerow([*map(_as_text, texts), *(n if n == n else "" for n in numbers)])

    with _replacing(destination) as file:
        writer = csv.writer(file, lineterminator="\n")
        yield write


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not text[1:].replace(".", "", 1).isdigit()
    return f"'{text}" if is_formula else text


def write_folder(contents: Mapping[str, bytes], folder: Path) -> None:
    """All of the files or none, in the order given. No file of the user's is replaced."""
    with writing(str(folder)), ExitStack() as undo:
        present = [name for name in contents if (folder / name).exists()]
        if changed := [name for name in present if (folder / name).read_bytes() != contents[name]]:
            raise InputError(f"{listed(changed)} would be overwritten. Choose another folder.", str(folder))
        for absent in (path for path in [*reversed(folder.parents), folder] if not path.exists()):
            undo.callback(_remove, absent)
            absent.mkdir()
        for name in (name for name in contents if name not in present):
            undo.callback(_remove, folder / name)
            write_bytes(contents[name], str(folder.absolute() / name))
        undo.pop_all()


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()


@contextmanager
def scratch_folder() -> Iterator[str]:
    try:
        folder = TemporaryDirectory(prefix="dr_pyomo_", ignore_cleanup_errors=True)
    except OSError as error:
        raise no_temporary_file(error) from None
    with folder as name:
        yield name


def require_writable(destination: str) -> None:
    with writing(destination):
        if (path := Path(destination)).is_dir():
            cause = "it is a folder"
        elif not (folder := Path(os.path.realpath(path)).parent).is_dir():
            cause = "its folder does not exist"
        elif not os.access(path if path.exists() else folder, os.W_OK):
            cause = "it is read-only" if path.exists() else "its folder is read-only"
        else:
            return
    raise InputError(f"cannot be written: {cause}. Choose another place.", destination)


@contextmanager
def writing(destination: str) -> Iterator[None]:
    """Around the writes to one place only, so that no other failure is put down to it."""
    try:
        yield
    except OSError as error:
        if destination == STANDARD_OUTPUT:
            # What is still buffered would fail again, at exit for one.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), 1)
            if isinstance(error, BrokenPipeError):
                with suppress(OSError):
                    print("Stopped, because standard output was closed.", file=sys.stderr)
                raise SystemExit(_BROKEN_PIPE) from None
        remedy = "Make room, or choose another place." if error.errno in _NO_ROOM else "Choose another place."
        place = "standard output" if destination == STANDARD_OUTPUT else destination
        raise InputError(f"cannot be written: {error.strerror}. {remedy}", place) from None


@contextmanager
def _replacing(destination: str) -> Iterator[TextIO]:
    """The file gets its name only once all of it is on the disk."""
    with ExitStack() as stack:
        with writing(destination):
            finish: Callable[[TextIO], None] | None = None
            if destination == STANDARD_OUTPUT:
                # A copy of the descriptor still leads there while solvers' chatter is diverted.
                sys.stdout.flush()
                descriptor = os.dup(1)
            elif os.path.exists(destination) and not os.path.isfile(destination):
                # A pipe or a device must stay what it is.
                descriptor = os.open(destination, os.O_WRONLY)
            else:
                require_writable(destination)
                descriptor, finish = _draft(Path(os.path.realpath(destination)), stack)
            file = open(descriptor, "w", encoding="utf-8", errors="replace", newline="")  # noqa: SIM115
            stack.callback(_abandon, file)
        yield file
        with writing(destination):
            file.flush()
            if finish:
                finish(file)
            file.close()


def _abandon(file: TextIO) -> None:
    with suppress(OSError):
        file.close()


def _draft(path: Path, cleanup: ExitStack) -> tuple[int, Callable[[TextIO], None]]:
    """A descriptor beside `path`, and the function that puts its file there."""
    draft, unnamed = path.with_name(f".{path.name[:50]}.{os.urandom(4).hex()}.part"), None
    cleanup.callback(_remove, draft)
    if sys.platform == "linux" and os.path.isdir(_DESCRIPTORS):
        # Where the file system has files without names, even a killed process leaves no draft.
        with suppress(OSError):
            unnamed = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)

    def finish(file: TextIO) -> None:
        os.fsync(file.fileno())
        if unnamed is not None:
            # Python follows the link only if it is given a descriptor, which an absolute path then ignores.
            os.link(f"{_DESCRIPTORS}/{unnamed}", draft, src_dir_fd=unnamed)
        file.close()
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)

    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    return os.open(draft, flags, 0o666) if unnamed is None else unnamed, finish
