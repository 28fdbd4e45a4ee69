"""Writing output, so that a failure leaves no half-written file and harms no earlier one."""

import json
import os
import shutil
import sys
from pathlib import Path
from typing import Any

from dr_pyomo.errors import InputError

STANDARD_OUTPUT = "-"


def write_json(data: dict[str, Any], destination: str) -> None:
    text = json.dumps(data, indent=2, allow_nan=False) + "\n"
    if destination == STANDARD_OUTPUT:
        sys.stdout.write(text)
        return
    try:
        _replace(Path(destination), text.encode())
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}. Choose another place.", destination) from None


def _replace(path: Path, content: bytes) -> None:
    if path.exists() and not path.is_file():
        # A pipe or a device must stay what it is.
        path.write_bytes(content)
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
