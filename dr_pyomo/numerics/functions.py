"""Terms turned into fast sparse functions, with CasADi for the derivatives of each shape."""

import copy
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from dr_pyomo.numerics.arrays import Floats, Indices, Mask, row_numbers
from dr_pyomo.numerics.family import Family
from dr_pyomo.numerics.jit import kernel, packed
from dr_pyomo.numerics.opaque import OpaqueTerms
from dr_pyomo.numerics.shapes import Algebra, is_opaque, replay
from dr_pyomo.numerics.terms import TermGroup, Terms

_MOST_TERMS_TO_INLINE = 2000
_LARGEST_TO_SQUARE = 1e150


@kernel()
def _can_be_squared(magnitude: Any, x: Any, jacobian: Any) -> bool:
    too_large = 0
    for values in (magnitude, x, jacobian):
        for k in range(len(values)):
            too_large += not abs(values[k]) < _LARGEST_TO_SQUARE
    return too_large == 0


@kernel(outputs=3)
def _add_up(
    indptr: Any, columns: Any, part_starts: Any, part_places: Any, slope_starts: Any, slope_places: Any,
    part_weights: Any, slope_weights: Any, parts: Any, slopes: Any, residual: Any, jacobian: Any, magnitude: Any,
) -> None:  # fmt: skip
    for entry in range(len(jacobian)):
        first = slope_starts[entry]
        total = slope_weights[first] * slopes[slope_places[first]]
        for p in range(first + 1, slope_starts[entry + 1]):
            total += slope_weights[p] * slopes[slope_places[p]]
        jacobian[entry] = total
    for row in range(len(residual)):
        total = size = sensitivity = 0.0
        for p in range(part_starts[row], part_starts[row + 1]):
            part = part_weights[p] * parts[part_places[p]]
            total += part
            size += abs(part)
        for p in range(indptr[row], indptr[row + 1]):
            sensitivity += abs(jacobian[p] * parts[columns[p]])
        residual[row], magnitude[row] = total, sensitivity if sensitivity > size else size


class Point(NamedTuple):
    """The rows at `x`. `magnitude` is the size of what is added up in each, against which a residual is small."""

    x: Floats
    residual: Floats
    jacobian: Floats
    magnitude: Floats

    def is_finite(self) -> bool:
        """Whether everything is a number, with room left to square it."""
        return _can_be_squared(self.magnitude, self.x, self.jacobian)


def _joined(parts: list[Any], dtype: type) -> Any:
    return np.concatenate([np.ravel(part).astype(dtype) for part in [np.zeros(0), *parts]])


def _terms_of(families: list[Family], constants: Floats) -> Terms:
    terms = Terms(int)
    terms.constants = constants.tolist()
    for f in families:
        group = TermGroup(
            f.rows.tolist(), f.coefficients.tolist(), f.columns.ravel().tolist(), f.constants.ravel().tolist()
        )
        if f.shape:
            terms.groups[f.shape] = group
        else:
            terms.linear = group
    return terms


def _constant_matrix(matrix: Any) -> Any:
    matrix = sp.csc_array(matrix)
    return ca.DM(ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data)


class Functions:
    """The rows `c(x)` and their Jacobian, whose pattern is `indptr` and `columns` in CSR form.

    A `dropped` row is zero, with no slope.
    """

    def __init__(
        self, terms: Terms, size: int, bounds: tuple[Floats, Floats] | None = None, is_short_lived: bool = False
    ) -> None:
        self.size = size
        self.count = len(terms.constants)
        self.dropped: Mask | None = None
        self._families = [Family.of(shape, group) for shape, group in terms.groups.items() if not is_opaque(shape)]
        opaque = [Family.of(shape, group) for shape, group in terms.groups.items() if is_opaque(shape)]
        self.opaque = OpaqueTerms(opaque, bounds) if opaque else None
        # The relative error in a row's value, beyond rounding.
        self.roughness = self.opaque.accuracy if self.opaque else 0.0
        families = self._families + opaque
        linear = terms.linear

        # The rows are a constant matrix times [x, terms, 1], and the Jacobian's entries one times [slopes, 1].
        self._term_count = term_count = sum(len(family.rows) for family in families)
        rows = _joined([linear.rows, *(family.rows for family in families), np.arange(self.count)], np.int64)
        columns = _joined([linear.columns, size + np.arange(term_count), [size + term_count] * self.count], np.int64)
        values = _joined([linear.coefficients, *(family.coefficients for family in families), terms.constants], float)
        self._row_sums = sp.csr_array((values, (rows, columns)), shape=(self.count, size + term_count + 1))
        self._row_sums.eliminate_zeros()

        straight = self._row_sums[:, :size].tocoo()
        rows = _joined([*(np.tile(f.rows, f.columns.shape[1]) for f in families), straight.row], np.int64)
        columns = _joined([*(family.columns.T for family in families), straight.col], np.int64)
        values = _joined([*(np.tile(f.coefficients, f.columns.shape[1]) for f in families), straight.data], float)
        self._slope_count = slope_count = len(values) - straight.nnz
        keys, entries = np.unique(rows * max(size, 1) + columns, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, max(size, 1))
        self.indptr = np.searchsorted(self.rows, np.arange(self.count + 1))
        slopes = np.minimum(np.arange(len(values)), slope_count)
        self._entry_sums = sp.csr_array((values, (entries, slopes)), shape=(len(keys), slope_count + 1))
        self.pattern = packed(self.indptr), packed(self.columns)
        self._places = [packed(part) for m in (self._row_sums, self._entry_sums) for part in (m.indptr, m.indices)]

        self.nonlinear_rows = np.zeros(self.count, dtype=bool)
        self.nonlinear_variables = np.zeros(size, dtype=bool)
        for family in families:
            if not family.is_linear:
                self.nonlinear_rows[family.rows] = True
                self.nonlinear_variables[family.columns] = True
        self.opaque_rows = np.isin(np.arange(self.count), self.opaque.rows if self.opaque else [])
        self.is_linear = not self.nonlinear_rows.any()
        self._terms = self._term_function() if self._families else None
        if self._terms is not None and term_count <= _MOST_TERMS_TO_INLINE and not is_short_lived:
            self._terms = self._terms.expand()
        self._workspaces = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_workspaces": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _workspaces=threading.local())

    def definition(self) -> list[Any]:
        """All that the rows' values depend on."""
        sums, families = self._row_sums, self._families + (self.opaque.families if self.opaque else [])
        return [sums.indptr, sums.indices, sums.data, [(f.shape, f.columns, f.constants) for f in families]]

    def dropping(self, rows: Mask) -> "Functions":
        """The same functions, with nothing compiled again."""
        functions = copy.copy(self)
        functions.dropped, functions._workspaces = rows, self._workspaces
        return functions

    def _with_linear_family(self) -> list[Family]:
        """The linear terms come first, as a family with no shape."""
        straight = self._row_sums[:, : self.size].tocoo()
        linear = Family(straight.row, straight.data, straight.col, np.zeros((straight.nnz, 0)), ())
        return [linear, *self._families, *(self.opaque.families if self.opaque else [])]

    def repeated(self, columns: Indices) -> Terms:
        """The rows once for each row of `columns`, which says where that copy finds each variable."""
        copies, firsts = len(columns), self.count * np.arange(len(columns))[:, None]
        families = [
            Family(
                (firsts + f.rows).ravel(),
                np.tile(f.coefficients, copies),
                columns[:, f.columns],
                np.tile(f.constants, (copies, 1)),
                f.shape,
            )
            for f in self._with_linear_family()
        ]
        return _terms_of(families, np.tile(self._row_sums[:, [-1]].toarray().ravel(), copies))

    def part(self, rows: Mask, columns: Mask) -> "Functions":
        """The `rows` alone, on `columns` that include all their variables. None may be dropped or opaque."""
        row_number, column_number = np.cumsum(rows) - 1, np.cumsum(columns) - 1
        families = [
            Family(row_number[f.rows[k]], f.coefficients[k], column_number[f.columns[k]], f.constants[k], f.shape)
            for f in self._with_linear_family()
            if len(k := np.flatnonzero(rows[f.rows]))
        ]
        constants = self._row_sums[np.flatnonzero(rows)][:, [-1]].toarray().ravel()
        return Functions(_terms_of(families, constants), int(columns.sum()), is_short_lived=True)

    def places_of(self, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
        """Where the coefficients of these linear terms are kept. The column -1 stands for a row's constant."""
        sums, entries = self._row_sums, self._entry_sums
        width = sums.shape[1]
        in_sums = np.searchsorted(row_numbers(sums.indptr) * width + sums.indices, rows * width + columns % width)
        entry = np.searchsorted(self.rows * width + self.columns, (rows * width + columns)[columns >= 0])
        return in_sums, entries.indptr[entry + 1] - 1

    def with_coefficients(self, places: tuple[Indices, Indices], values: Floats) -> "Functions":
        """The same functions with other numbers in those places, the constants last, and nothing compiled again."""
        functions = copy.copy(self)
        functions._workspaces = self._workspaces
        for name, at in zip(("_row_sums", "_entry_sums"), places, strict=True):
            setattr(functions, name, matrix := copy.copy(getattr(self, name)))
            matrix.data = matrix.data.copy()
            matrix.data[at] = values[: len(at)]
        return functions

    def _term_function(self) -> Any:
        x = ca.MX.sym("x", self.size)
        outputs = [f.mapped([f.term, ca.gradient(f.term, f.symbols[0])], x) for f in self._families]
        return ca.Function("terms", [x], [ca.vertcat(*output) for output in zip(*outputs, strict=True)])

    def _workspace(self) -> tuple[Floats, Floats, Any, Any]:
        """CasADi writes straight into NumPy's memory, which is many times faster than its own conversion."""
        parts, slopes = np.ones(self.size + self._term_count + 1), np.ones(self._slope_count + 1)
        buffer, evaluate = (None, None) if self._terms is None else self._terms.buffer()
        if buffer is not None:
            buffer.set_arg(0, parts.data)
            buffer.set_res(0, parts[self.size :].data)
            buffer.set_res(1, slopes.data)
        self._workspaces.own = parts, slopes, evaluate, buffer
        return parts, slopes, evaluate, buffer

    def at(self, x: Floats) -> Point:
        parts, slopes, evaluate, _ = getattr(self._workspaces, "own", None) or self._workspace()
        parts[: self.size] = x
        if evaluate is not None:
            evaluate()
        if opaque := self.opaque:
            parts[-1 - len(opaque.rows) : -1], slopes[-1 - opaque.slope_count : -1] = opaque.at(x, self.dropped)
        point = Point(x, np.empty(self.count), np.empty(len(self.columns)), np.empty(self.count))
        _add_up(*self.pattern, *self._places, self._row_sums.data, self._entry_sums.data, parts, slopes, *point[1:])
        return point if self.dropped is None else self.without_rows(point, self.dropped)

    def without_rows(self, point: Point, dropped: Mask) -> Point:
        """`point` as if the `dropped` rows said nothing."""
        return Point(
            point.x,
            np.where(dropped, 0.0, point.residual),
            np.where(dropped[self.rows], 0.0, point.jacobian),
            np.where(dropped, 0.0, point.magnitude),
        )

    def rows_holding(self, variables: Mask) -> Mask:
        return np.bincount(self.rows[variables[self.columns]], minlength=self.count) > 0

    def variables_in(self, rows: Mask) -> Mask:
        return np.bincount(self.columns[rows[self.rows]], minlength=self.size) > 0

    def matrix(self, entries: Floats) -> Any:
        """A SciPy matrix with the Jacobian's pattern."""
        return sp.csr_array((entries, self.columns, self.indptr), shape=(self.count, self.size))

    def expressions(self, x: Sequence[Any], algebra: Algebra) -> list[Any]:
        """Each row as an expression of the scalars `x`, or 0.0 if it is dropped. There must be no opaque term."""
        is_kept = np.ones(self.count, dtype=bool) if self.dropped is None else ~self.dropped
        terms = [
            replay(family.shape, (x[column] for column in columns), constants, algebra) if is_kept[row] else 0.0
            for family in self._families
            for row, columns, constants in zip(family.rows, family.columns, family.constants.tolist(), strict=True)
        ]
        parts, sums = [*x, *terms, 1.0], self._row_sums
        weighted = [weight * parts[part] for weight, part in zip(sums.data.tolist(), sums.indices, strict=True)]
        return [
            sum(weighted[sums.indptr[r] : sums.indptr[r + 1]], 0.0) if is_kept[r] else 0.0 for r in range(self.count)
        ]

    def symbolic(self, x: Any, opaque: Sequence[Any] = ()) -> tuple[Any, Any]:
        """The rows and the Jacobian's entries, as CasADi expressions of `x` and of the opaque terms and slopes."""
        terms, slopes = (ca.MX(0, 1), ca.MX(0, 1)) if self._terms is None else self._terms(x)
        residual = ca.mtimes(_constant_matrix(self._row_sums), ca.vertcat(x, terms, *opaque[:1], 1))
        entries = ca.mtimes(_constant_matrix(self._entry_sums), ca.vertcat(slopes, *opaque[1:], 1))
        return ca.densify(residual), ca.densify(entries)

    def symbolic_hessian(self, x: Any, multipliers: Any) -> tuple[Indices, Indices, Any]:
        """Entries of one triangle of the Hessian of `multipliers' c(x)`. A position may repeat.

        Opaque terms count as straight.
        """
        firsts, seconds, entries = [], [], [ca.MX(0, 1)]
        for family in self._families:
            first, second, curvature = family.second_derivatives()
            if len(first):
                firsts.append(family.columns[:, first].T)
                seconds.append(family.columns[:, second].T)
                weights = multipliers[np.tile(family.rows, len(first)).tolist()]
                weights = ca.vec(weights) * ca.DM(np.tile(family.coefficients, len(first)))
                entries.append(ca.if_else(weights == 0, 0, weights * family.mapped([curvature], x)[0]))
        return _joined(firsts, np.int64), _joined(seconds, np.int64), ca.vertcat(*entries)


def sparse_symbolic(rows: Indices, columns: Indices, entries: Any, shape: tuple[int, int]) -> Any:
    """A sparse CasADi matrix from triplets. Repeated positions add up."""
    keys, positions = np.unique(columns * shape[0] + rows, return_inverse=True)
    pattern = sp.csc_array((np.ones(len(keys)), np.divmod(keys, max(shape[0], 1))[::-1]), shape=shape)
    gather = sp.csc_array((np.ones(len(rows)), (positions, np.arange(len(rows)))), shape=(len(keys), len(rows)))
    nonzeros = ca.densify(ca.mtimes(_constant_matrix(gather), entries))
    return ca.sparsity_cast(nonzeros, _constant_matrix(pattern).sparsity())
