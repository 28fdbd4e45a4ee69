"""A table of a case file as the arguments of a class, so that the file and Python share one set of names."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from pydantic import TypeAdapter, ValidationError

from dr_pyomo.errors import InputError, listed, quoted, require_choice

T = TypeVar("T")

_WORDS = {float: "a number", int: "a whole number", str: "text", bool: "true or false"}


def _in_words(hint: Any) -> str:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is UnionType:
        return " or ".join(dict.fromkeys(_in_words(part) for part in parts if part is not NoneType))
    if origin in (Sequence, Mapping):
        container = "a list" if origin is Sequence else "a table"
        return container if parts[-1] is Any else f"{container} (each entry {_in_words(parts[-1])})"
    return _WORDS.get(hint, "a value")


@cache
def _adapter(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(hint)


@cache
def _signature(factory: type[Any]) -> tuple[dict[str, Any], list[str]]:
    """The type of each argument, and the names of those with no default."""
    _, *parameters = inspect.signature(factory.__init__).parameters.values()
    hints = get_type_hints(factory.__init__)
    named = [p for p in parameters if p.kind is not p.VAR_KEYWORD]
    types = {p.name: hints[p.name] for p in named}
    if len(named) < len(parameters):
        types |= get_type_hints(get_args(hints[parameters[-1].name])[0])
    return types, [p.name for p in named if p.default is p.empty]


def require_table(value: Any, example: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{quoted(value)} is not a table. Write it like {example}.")
    return value


def built(factory: Callable[..., T], table: Mapping[str, Any], **given: Any) -> T:
    """`factory(**table, **given)`, once the table's keys and types are known to suit it."""
    assert isinstance(factory, type)
    hints, required = _signature(factory)
    keys = [key for key in hints if key not in given]
    for key, value in table.items():
        require_choice(key, keys, "key")
        try:
            _adapter(hints[key]).validate_python(value, strict=True)
        except ValidationError:
            shown = quoted(value) if isinstance(value, str) else quoted(value)[1:-1]
            raise InputError(f"{key} is {shown}. Give {_in_words(hints[key])}.") from None
    if missing := [key for key in required if key not in table and key not in given]:
        raise InputError(f"{listed(missing)} {'is' if len(missing) == 1 else 'are'} missing. Complete the entry.")
    return factory(**table, **given)
