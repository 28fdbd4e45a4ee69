"""Names for the array types that the numerical code passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def row_numbers(indptr: Indices) -> Indices:
    """The row of each stored entry of a CSR matrix, or the column for CSC."""
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))


def totals(groups: Indices, values: Floats, size: int) -> Floats:
    """The sum of `values` in each of `size` groups."""
    return np.bincount(groups, values, size).astype(np.float64, copy=False)


def pairs_within(indptr: Indices) -> tuple[Indices, Indices]:
    """Every pair `first <= second` of positions that lie in the same segment."""
    positions = np.arange(indptr[-1])
    partners = indptr[1:][row_numbers(indptr)] - positions
    first = np.repeat(positions, partners)
    return first, first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)


def connected_groups(size: int, first: Indices, second: Indices) -> list[Indices]:
    """The items `0..size-1`, grouped by the links between `first` and `second`."""
    from scipy.sparse import coo_array, csgraph

    count, labels = csgraph.connected_components(
        coo_array((np.ones(len(first)), (first, second)), shape=(size, size)), directed=False
    )
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(1, count))) if size else []
