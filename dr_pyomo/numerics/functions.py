"""Terms turned into fast sparse functions, with CasADi for the derivatives of each shape."""

import operator
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from dr_pyomo.numerics.arrays import Floats, Indices, Mask, totals
from dr_pyomo.numerics.terms import Shape, TermGroup, Terms

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("mul", "pow", "neg", "eq", "le", "lt")},
    "div": operator.truediv,
    "sum": lambda *terms: reduce(operator.add, terms),
    "max": lambda *terms: reduce(ca.fmax, terms),
    "min": lambda *terms: reduce(ca.fmin, terms),
    "abs": ca.fabs,
    "if": ca.if_else,
}
# Keeps the slope of a root finite at zero, where a fraction or a flow may well lie.
_ROOT_OFFSET = 1e-100
_MOST_TERMS_TO_INLINE = 2000


class Point(NamedTuple):
    """The rows at `x`. `magnitude` is the size of what is added up in each, against which a residual is small."""

    x: Floats
    residual: Floats
    jacobian: Floats
    magnitude: Floats

    def is_finite(self) -> bool:
        """Whether everything is a number, with room left to square it."""
        return all(bool((np.abs(values) < 1e150).all()) for values in (self.magnitude, self.x, self.jacobian))


def _power(base: Any, exponent: float) -> Any:
    return (base + _ROOT_OFFSET) ** exponent if 0 < exponent < 2 and exponent != 1 else base**exponent


@dataclass
class _Family:
    """All the terms of one shape, and that shape as a CasADi expression."""

    rows: Indices
    coefficients: Floats
    columns: Indices
    constants: Floats
    shape: Shape

    @classmethod
    def of(cls, shape: Shape, group: TermGroup) -> "_Family":
        count = len(group.rows)
        columns = np.array(group.columns, dtype=np.int64).reshape(count, -1)
        constants = np.array(group.constants, dtype=float).reshape(count, len(group.constants) // count)
        return cls(np.array(group.rows), np.array(group.coefficients), columns, constants, shape)

    def __getstate__(self) -> dict[str, Any]:
        """CasADi's functions pickle, but its symbols do not."""
        return {name: value for name, value in self.__dict__.items() if name not in ("symbols", "term")}

    @cached_property
    def symbols(self) -> list[Any]:
        return [ca.SX.sym("v", self.columns.shape[1]), ca.SX.sym("k", self.constants.shape[1])]

    @cached_property
    def term(self) -> Any:
        unused = {"variable": iter(self.symbols[0].elements()), "constant": iter(self.symbols[1].elements())}
        steps: list[Any] = []
        for operation, *arguments in self.shape:
            if operation in unused:
                steps.append(next(unused[operation]))
            elif operation in ("power", "sqrt"):
                steps.append(_power(steps[arguments[0]], 0.5 if operation == "sqrt" else arguments[1]))
            else:
                function = _OPERATIONS.get(operation) or getattr(ca, operation)
                steps.append(function(*(steps[step] for step in arguments)))
        return steps[-1]

    def mapped(self, outputs: list[Any], x: Any) -> list[Any]:
        """`outputs` of the shape for all its terms, with the terms running fastest.

        Each of the shape's instructions is replayed on whole vectors, which is several times faster than CasADi's map.
        """
        function = ca.Function("shape", self.symbols, [ca.densify(output) for output in outputs])
        inputs = [x[column.tolist()] for column in self.columns.T], [ca.MX(ca.DM(k)) for k in self.constants.T]
        results = [[None] * output.numel() for output in outputs]
        work: dict[int, Any] = {}
        for number in range(function.n_instructions()):
            operation = function.instruction_id(number)
            read, written = function.instruction_input(number), function.instruction_output(number)
            if operation == ca.OP_OUTPUT:
                results[written[0]][written[1]] = ca.densify(work[read[0]] + ca.DM.zeros(len(self.rows)))
            elif operation == ca.OP_INPUT:
                work[written[0]] = ca.vec(inputs[read[0]][read[1]])
            elif operation == ca.OP_CONST:
                work[written[0]] = ca.MX(function.instruction_constant(number))
            else:
                apply = ca.MX.unary if len(read) == 1 else ca.MX.binary
                work[written[0]] = apply(operation, *(work[slot] for slot in read))
        return [ca.vertcat(*result) for result in results]

    def second_derivatives(self) -> tuple[Indices, Indices, Any]:
        """The lower triangle of the shape's Hessian: two slots and an expression for each entry."""
        hessian = ca.tril(ca.hessian(self.term, self.symbols[0])[0])
        first, second = (np.array(slots, dtype=np.int64) for slots in hessian.sparsity().get_triplet())
        return first, second, ca.vertcat(*hessian.nonzeros())


def _joined(parts: list[Any], dtype: type) -> Any:
    return np.concatenate([np.ravel(part).astype(dtype) for part in [np.zeros(0), *parts]])


def _constant_matrix(matrix: Any) -> Any:
    matrix = sp.csc_array(matrix)
    return ca.DM(ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data)


class Functions:
    """The rows `c(x)` and their Jacobian, whose pattern is `indptr` and `columns` in CSR form."""

    def __init__(self, terms: Terms, size: int) -> None:
        self.size = size
        self.count = len(terms.constants)
        self._families = families = [_Family.of(shape, group) for shape, group in terms.groups.items()]
        linear = terms.linear

        # The rows are a constant matrix times [x, terms, 1], and the Jacobian's entries one times [slopes, 1].
        self._term_count = term_count = sum(len(family.rows) for family in families)
        rows = _joined([linear.rows, *(family.rows for family in families), np.arange(self.count)], np.int64)
        columns = _joined([linear.columns, size + np.arange(term_count), [size + term_count] * self.count], np.int64)
        values = _joined([linear.coefficients, *(family.coefficients for family in families), terms.constants], float)
        self._row_sums = sp.csr_array((values, (rows, columns)), shape=(self.count, size + term_count + 1))
        self._row_sums.eliminate_zeros()
        self._row_magnitudes = abs(self._row_sums)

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

        self.nonlinear_rows = np.zeros(self.count, dtype=bool)
        self.nonlinear_variables = np.zeros(size, dtype=bool)
        for family in families:
            if ca.depends_on(ca.gradient(family.term, family.symbols[0]), family.symbols[0]):
                self.nonlinear_rows[family.rows] = True
                self.nonlinear_variables[family.columns] = True
        self.is_linear = not self.nonlinear_rows.any()
        self._terms = self._term_function() if families else None
        self._workspaces = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_workspaces": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _workspaces=threading.local())

    def _term_function(self) -> Any:
        x = ca.MX.sym("x", self.size)
        outputs = [f.mapped([f.term, ca.gradient(f.term, f.symbols[0])], x) for f in self._families]
        function = ca.Function("terms", [x], [ca.vertcat(*output) for output in zip(*outputs, strict=True)])
        return function.expand() if self._term_count <= _MOST_TERMS_TO_INLINE else function

    def at(self, x: Floats) -> Point:
        parts = np.ones(self.size + self._term_count + 1)
        parts[: self.size] = x
        slopes = np.ones(self._slope_count + 1)
        if self._terms is not None:
            # Writing straight into NumPy's memory is many times faster than CasADi's own conversion.
            if not hasattr(self._workspaces, "buffer"):
                self._workspaces.buffer = self._terms.buffer()
            buffer, evaluate = self._workspaces.buffer
            buffer.set_arg(0, parts.data)
            buffer.set_res(0, parts[self.size :].data)
            buffer.set_res(1, slopes.data)
            evaluate()
        jacobian = self._entry_sums @ slopes
        with np.errstate(invalid="ignore", over="ignore"):
            sensitivity = totals(self.rows, np.abs(jacobian * x[self.columns]), self.count)
            magnitude = np.maximum(self._row_magnitudes @ np.abs(parts), sensitivity)
        return Point(x, self._row_sums @ parts, jacobian, magnitude)

    def without_rows(self, point: Point, dropped: Mask) -> Point:
        """`point` as if the `dropped` rows said nothing."""
        return Point(
            point.x,
            np.where(dropped, 0.0, point.residual),
            np.where(dropped[self.rows], 0.0, point.jacobian),
            np.where(dropped, 0.0, point.magnitude),
        )

    def matrix(self, entries: Floats) -> Any:
        """A SciPy matrix with the Jacobian's pattern."""
        return sp.csr_array((entries, self.columns, self.indptr), shape=(self.count, self.size))

    def symbolic(self, x: Any) -> tuple[Any, Any]:
        """The rows and the Jacobian's entries, as CasADi expressions of `x`."""
        terms, slopes = (ca.MX(0, 1), ca.MX(0, 1)) if self._terms is None else self._terms(x)
        residual = ca.mtimes(_constant_matrix(self._row_sums), ca.vertcat(x, terms, 1))
        return ca.densify(residual), ca.densify(ca.mtimes(_constant_matrix(self._entry_sums), ca.vertcat(slopes, 1)))

    def symbolic_hessian(self, x: Any, multipliers: Any) -> tuple[Indices, Indices, Any]:
        """Entries of one triangle of the Hessian of `multipliers' c(x)`. A position may repeat."""
        firsts, seconds, entries = [], [], [ca.MX(0, 1)]
        for family in self._families:
            first, second, curvature = family.second_derivatives()
            if len(first):
                firsts.append(family.columns[:, first].T)
                seconds.append(family.columns[:, second].T)
                weights = multipliers[np.tile(family.rows, len(first)).tolist()]
                weights = ca.vec(weights) * ca.DM(np.tile(family.coefficients, len(first)))
                entries.append(weights * family.mapped([curvature], x)[0])
        return _joined(firsts, np.int64), _joined(seconds, np.int64), ca.vertcat(*entries)


def sparse_symbolic(rows: Indices, columns: Indices, entries: Any, shape: tuple[int, int]) -> Any:
    """A sparse CasADi matrix from triplets. Repeated positions add up."""
    keys, positions = np.unique(columns * shape[0] + rows, return_inverse=True)
    pattern = sp.csc_array((np.ones(len(keys)), np.divmod(keys, max(shape[0], 1))[::-1]), shape=shape)
    gather = sp.csc_array((np.ones(len(rows)), (positions, np.arange(len(rows)))), shape=(len(keys), len(rows)))
    nonzeros = ca.densify(ca.mtimes(_constant_matrix(gather), entries))
    return ca.sparsity_cast(nonzeros, _constant_matrix(pattern).sparsity())
