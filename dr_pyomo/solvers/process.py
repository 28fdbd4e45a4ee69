"""Running a solver as a program of its own."""

import os
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

_BAD_OPTION = re.compile(r".*is not a valid (setting|option).*")


def run_solver(
    command: Sequence[str],
    folder: Path,
    is_loud: bool,
    seconds: float | None = None,
    environment: Mapping[str, str] | None = None,
) -> str:
    """The last thing that it said. It is killed if this process is interrupted, or with TimeoutExpired."""
    # In a session of its own it misses the terminal's Ctrl-C, which `watch` takes as leave to finish its periods.
    done = subprocess.run(
        command, cwd=folder, env={**os.environ, **(environment or {})}, timeout=seconds, start_new_session=True,
        stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace",
    )  # fmt: skip
    if is_loud:
        sys.stdout.write(done.stdout)
    # IPOPT names a bad option long before its last words.
    complaint = _BAD_OPTION.search(done.stdout)
    lines = [complaint[0]] if complaint else (done.stderr.strip() or done.stdout.strip()).splitlines()[-2:]
    last = " ".join(lines)[:300]
    return f"it was ended by signal {-done.returncode}. {last}".strip(" .") if done.returncode < 0 else last
