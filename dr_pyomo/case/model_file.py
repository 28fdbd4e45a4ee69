"""The Python file that a case names with `model =`. It is the user's code, and runs as such."""

import importlib.util
import sys
import traceback
import zlib
from pathlib import Path
from typing import Any

from pyomo.core.base.block import BlockData

from dr_pyomo.data.text import require_file
from dr_pyomo.errors import InputError, located, quoted, require_choice


def split_reference(reference: str) -> tuple[str, str]:
    file, _, function = reference.rpartition(":")
    if not (file.endswith(".py") and function.isidentifier()):
        raise InputError(f'{quoted(reference)} does not name a file and a function. Write it like "plant.py:build".')
    return file, function


def model_from(path: Path, function: str) -> Any:
    with located(path.name):
        require_file(path)
    path = path.resolve()
    # A registered module lets the units that it defines be pickled.
    name = f"dr_pyomo_model_{zlib.crc32(bytes(path)):08x}"
    specification = importlib.util.spec_from_file_location(name, path)
    assert specification is not None
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    sys.path.insert(0, str(path.parent))
    try:
        # Cached bytecode can miss an edit made within the same second.
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
        require_choice(function, [key for key, value in vars(module).items() if callable(value)], "function")
        model = getattr(module, function)()
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}. Correct the file."
        raise InputError(cause, f"{path.name}, line {lines[-1]}" if lines else path.name) from error
    finally:
        sys.path.remove(str(path.parent))
    if not isinstance(model, BlockData):
        raise InputError(
            f"{function}() returned {type(model).__name__}. Return the Flowsheet or Pyomo model.", path.name
        )
    return model
