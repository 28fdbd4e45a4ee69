"""The system `[[W + dI + J'J, J'], [J, -eI]]` of a scaled least-squares step, on a pattern analysed once.

The small `d` and `e` make it factorise in any order, whatever is unobservable or dependent. `J'J` changes no solution,
but gives a variable with no reading a sound pivot, so it is added only for the "stiffened" rows that hold one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from dr_pyomo.numerics import double_double
from dr_pyomo.numerics.arrays import Floats, Indices, Mask, pairs_within, row_numbers, totals
from dr_pyomo.numerics.functions import Functions

# J'J of a long row is a dense block, so such a row becomes a chain of short ones joined by partial sums.
_LONGEST_STIFFENED_ROW = 24
_LINK_LENGTH = 8


@dataclass(frozen=True)
class Blocks:
    """The scaled numbers of one system: W's diagonal, its entries off the diagonal, and J's entries."""

    diagonal: Floats
    coupling: Floats
    jacobian: Floats
    d: float
    e: float


class Pattern:
    """Where every number goes. The unknowns are the variables, the partial sums, the rows and the extra links."""

    def __init__(self, functions: Functions, coupled: tuple[Indices, Indices], stiffened: Mask) -> None:
        self.variable_count, self.row_count = functions.size, functions.count
        self.stiffened = stiffened
        lengths = np.diff(functions.indptr)
        chained = stiffened & (lengths > _LONGEST_STIFFENED_ROW)
        extra_links = np.where(chained, (lengths - 1) // _LINK_LENGTH, 0)
        first_link = np.concatenate([[0], np.cumsum(extra_links)])
        links, link_owner = np.arange(first_link[-1]), row_numbers(first_link)
        self.primal_count = primal = functions.size + len(links)
        self.size = size = primal + functions.count + len(links)

        rows = functions.rows
        link = np.where(chained[rows], (np.arange(len(rows)) - functions.indptr[rows]) // _LINK_LENGTH, 0)
        earlier = np.where(links == first_link[link_owner], link_owner, functions.count + links - 1)
        rows = np.concatenate(
            [np.where(link > 0, functions.count + first_link[rows] + link - 1, rows), earlier, functions.count + links]
        )
        columns = np.concatenate([functions.columns, functions.size + links, functions.size + links])
        self._link_entries = np.repeat([-1.0, 1.0], len(links))

        stiff_rows = np.concatenate([stiffened, np.ones(len(links), dtype=bool)])
        stiff = np.flatnonzero(stiff_rows[rows])
        self._stiff = stiff = stiff[np.argsort(rows[stiff], kind="stable")]
        self._stiff_rows, self._stiff_columns = primal + rows[stiff], columns[stiff]
        first, second = pairs_within(np.searchsorted(rows[stiff], np.arange(len(stiff_rows) + 1)))
        self._pairs = stiff[first], stiff[second]

        diagonal = np.arange(size)
        one = np.concatenate([diagonal, coupled[0], columns, columns[self._pairs[0]]])
        other = np.concatenate([diagonal, coupled[1], primal + rows, columns[self._pairs[1]]])
        keys, self._entry_of = np.unique(np.maximum(one, other) * size + np.minimum(one, other), return_inverse=True)
        entry_columns, entry_rows = np.divmod(keys, size)
        self._upper = sp.csc_matrix(
            (
                np.where(entry_rows == entry_columns, 1.0, 0.0),
                entry_rows,
                np.searchsorted(entry_columns, np.arange(size + 1)),
            ),
            shape=(size, size),
        )
        self._order_factor(entry_rows, entry_columns, len(coupled[0]))

    def _order_factor(self, entry_rows: Indices, entry_columns: Indices, coupled_count: int) -> None:
        """Take the fill-reducing order and the factor's pattern from QDLDL."""
        size = self.size
        strict, _, order = self._solver.factors()
        self.order = np.asarray(order, dtype=np.int64)
        self.place = np.argsort(self.order)
        strict_columns = row_numbers(strict.indptr)
        keys = np.sort(np.concatenate([strict_columns * size + strict.indices, np.arange(size) * (size + 1)]))
        columns, self.rows = np.divmod(keys, size)
        self.starts = np.searchsorted(columns, np.arange(size + 1))
        below = np.flatnonzero(self.rows != columns)
        self.row_positions = below[np.argsort(self.rows[below], kind="stable")]
        self.row_columns = columns[self.row_positions]
        self.row_starts = np.searchsorted(self.rows[self.row_positions], np.arange(size + 1))
        one, other = self.place[entry_rows], self.place[entry_columns]
        self.positions = np.searchsorted(keys, np.minimum(one, other) * size + np.maximum(one, other))[self._entry_of]
        self.diagonal_positions = self.positions[:size]
        self.coupling_positions = self.positions[size : size + coupled_count]

    @cached_property
    def _solver(self) -> Any:
        return qdldl.Solver(self._upper, upper=True)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_solver"}

    def _numbers(self, blocks: Blocks) -> tuple[Floats, Floats]:
        """The entries apart from `J'J` and the regularisation, and J with its links."""
        jacobian = np.concatenate([blocks.jacobian, self._link_entries])
        padding = np.zeros(self.size - self.variable_count)
        return np.concatenate([blocks.diagonal, padding, blocks.coupling, jacobian]), jacobian

    def _regularisation(self, blocks: Blocks) -> Floats:
        return np.repeat([blocks.d, -blocks.e], [self.primal_count, self.size - self.primal_count])

    def _right_side(self, jacobian: Floats, top: Floats, bottom: Floats | None) -> Floats:
        right = np.zeros(self.size)
        right[: self.variable_count] = top
        if bottom is not None:
            right[self.primal_count : self.primal_count + self.row_count] = bottom
            if len(self._stiff):
                right += totals(self._stiff_columns, jacobian[self._stiff] * right[self._stiff_rows], self.size)
        return right

    def _halves(self, solution: Floats) -> tuple[Floats, Floats]:
        return solution[: self.variable_count], solution[self.primal_count : self.primal_count + self.row_count]


class QuickFactor:
    """In doubles, for the steps towards the optimum. It is valid until the pattern's next one is made."""

    def __init__(self, pattern: Pattern, blocks: Blocks) -> None:
        self._pattern = pattern
        direct, self._jacobian = pattern._numbers(blocks)
        direct[: pattern.size] += pattern._regularisation(blocks)
        products = self._jacobian[pattern._pairs[0]] * self._jacobian[pattern._pairs[1]]
        solver = pattern._solver
        pattern._upper.data = totals(pattern._entry_of, np.concatenate([direct, products]), pattern._upper.nnz)
        solver.update(pattern._upper, upper=True)

    def solve(self, top: Floats, bottom: Floats | None = None) -> tuple[Floats, Floats]:
        pattern = self._pattern
        return pattern._halves(pattern._solver.solve(pattern._right_side(self._jacobian, top, bottom)))


class PreciseFactor:
    """In double-doubles, for the last step and for every statistic."""

    def __init__(self, pattern: Pattern, blocks: Blocks) -> None:
        self._pattern = p = pattern
        direct, self._jacobian = p._numbers(blocks)
        self._high, self._low = totals(p.positions[: len(direct)], direct, len(p.rows)), np.zeros(len(p.rows))
        floor = p._regularisation(blocks)
        double_double.accumulate(p.diagonal_positions, floor, np.ones(p.size), self._high, self._low)
        left, right = self._jacobian[p._pairs[0]], self._jacobian[p._pairs[1]]
        double_double.accumulate(p.positions[len(direct) :], left, right, self._high, self._low)
        double_double.factorise(
            p.starts, p.rows, p.row_starts, p.row_columns, p.row_positions, floor[p.order],
            np.zeros(p.size, dtype=np.int64), self._high, self._low,
        )  # fmt: skip

    def solve(self, top: Floats, bottom: Floats | None = None) -> tuple[Floats, Floats]:
        p = self._pattern
        x = p._right_side(self._jacobian, top, bottom)[p.order]
        double_double.solve(p.starts, p.rows, self._high, self._low, x, np.zeros(p.size))
        return p._halves(x[p.place])

    def inverse_entries(self) -> tuple[Floats, Floats, Floats]:
        """Of the inverse: the variables' diagonal, their entries where W is coupled, and the rows' diagonal."""
        p = self._pattern
        inverse = np.zeros(len(p.rows))
        double_double.select_inverse(p.starts, p.rows, self._high, self._low, inverse, np.zeros(len(p.rows)))
        variables, rows = p._halves(inverse[p.diagonal_positions])
        return variables, inverse[p.coupling_positions], rows
