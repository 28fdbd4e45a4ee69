"""Columns of results, as a DataFrame or as JSON data. The command line never needs to load pandas."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def plain(value: Any) -> Any:
    """None in place of a number that JSON cannot hold."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Names:
    """Row labels, shared by the results of every period."""

    def __init__(self, title: str, labels: Sequence[str]) -> None:
        self.title = title
        self.labels = labels

    @cached_property
    def index(self) -> "pd.Index[str]":
        import pandas as pd

        return pd.Index(self.labels, name=self.title)


@cache
def _layout(kinds: tuple[tuple[str, Any], ...]) -> tuple["pd.Index[str]", list[tuple[list[str], Any]]]:
    """The column labels, and for each dtype its columns and their places."""
    import pandas as pd

    names, dtypes = [name for name, _ in kinds], [dtype for _, dtype in kinds]
    places = [np.flatnonzero([dtype == own for own in dtypes]) for dtype in dict.fromkeys(dtypes)]
    return pd.Index(names), [([names[place] for place in group], group) for group in places]


@cache
def _from_blocks() -> Callable[..., "pd.DataFrame"]:
    from pandas.api.internals import create_dataframe_from_blocks  # type: ignore[import-not-found,unused-ignore]

    return create_dataframe_from_blocks


class Table:
    """Entries beyond the last name are left out."""

    def __init__(self, names: Names, **columns: Any) -> None:
        self._names = names
        self._columns = {name: column[: len(names.labels)] for name, column in columns.items()}

    def __getitem__(self, column: str) -> Any:
        return self._columns[column]

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        index, columns = self._names.index.view(), self._columns
        if pd.__version__.startswith("2."):
            # Stating the type spares pandas a look at every string.
            return pd.DataFrame({name: pd.Series(data, index, data.dtype) for name, data in columns.items()}, index)
        # For a small plant, the usual constructor takes as long as the solve.
        labels, groups = _layout(tuple((name, column.dtype) for name, column in columns.items()))
        blocks = [(np.array([columns[name] for name in names]), places.copy()) for names, places in groups]
        return _from_blocks()(blocks, index, labels.view())

    def records(self) -> dict[str, dict[str, Any]]:
        columns = [map(plain, np.asarray(column).tolist()) for column in self._columns.values()]
        rows = zip(self._names.labels, *columns, strict=True)
        return {label: dict(zip(self._columns, row, strict=True)) for label, *row in rows}
