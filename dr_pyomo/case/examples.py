"""The bundled cases."""

import tomllib
from pathlib import Path

from dr_pyomo.errors import InputError, listed, require_choice


def _root() -> Path:
    package = Path(__file__).resolve().parents[1]
    # An editable install has the cases where the project keeps them.
    return (package / "bundled" if (package / "bundled").is_dir() else package.parent) / "cases"


def bundled() -> dict[str, Path]:
    """The case file of each bundled case, by name."""
    return {file.parent.name: file for file in sorted(_root().glob("*/case.toml"))}


def title(file: Path) -> str:
    return str(tomllib.loads(file.read_text(encoding="utf-8"))["name"])


def copy_example(name: str, folder: Path) -> Path:
    """Copy a case with all that it needs, and give the new case file. No file of the user's is replaced."""
    require_choice(name, list(bundled()), "example")
    source = bundled()[name]
    contents = {file.name: file.read_bytes() for file in source.parent.iterdir() if file.is_file()}
    if reference := tomllib.loads(contents[source.name].decode()).get("model"):
        model = reference.rpartition(":")[0]
        contents[Path(model).name] = (source.parent / model).read_bytes()
        contents[source.name] = contents[source.name].replace(model.encode(), Path(model).name.encode())
    try:
        present = [file for file in contents if (folder / file).exists()]
        if changed := [file for file in present if (folder / file).read_bytes() != contents[file]]:
            raise InputError(f"{listed(changed)} would be overwritten. Choose another folder.", str(folder))
        folder.mkdir(parents=True, exist_ok=True)
        for file in contents.keys() - present:
            (folder / file).write_bytes(contents[file])
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}. Choose another folder.", str(folder)) from None
    return folder / source.name
