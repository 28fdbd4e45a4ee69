"""A Pyomo model compiled to `c(x) = 0` with `lower <= x <= upper`. Nothing after this touches a Pyomo object."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.expr import DivisionExpression, identify_variables, is_fixed
from pyomo.environ import Constraint, Var

from dr_pyomo.errors import InputError, located, quoted
from dr_pyomo.flowsheet.names import Namespace, components_of, members_of
from dr_pyomo.flowsheet.plant import Flowsheet
from dr_pyomo.numerics.arrays import Floats, Mask
from dr_pyomo.numerics.functions import Functions
from dr_pyomo.numerics.terms import Terms

_NOT_ALGEBRAIC = {
    "Arc": 'Apply TransformationFactory("network.expand_arcs") first.',
    "DerivativeVar": "Discretise the model first, or write its steady state.",
    "Disjunct": "Keep the constraints of the alternative that holds.",
    "Disjunction": "Keep the constraints of the alternative that holds.",
    "LogicalConstraint": "Deactivate it.",
    "SOSConstraint": "Deactivate it.",
    "Complementarity": "Write it as ordinary constraints.",
}


@dataclass(frozen=True)
class Problem:
    """The model's own variables come first. After them is one for each inequality and each measured expression."""

    names: list[str]
    own_count: int
    fixed: dict[str, float]
    lower: Floats
    upper: Floats
    start: Floats
    row_names: list[str]
    is_equation: Mask
    functions: Functions

    @property
    def size(self) -> int:
        return len(self.names)


class Compiler:
    """Collects a model's constraints, then any expressions that need a variable, and gives the Problem."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
            raise InputError(
                f"the model must be a Flowsheet or a Pyomo ConcreteModel, not {type(model).__name__}. "
                "For an AbstractModel, call create_instance() first."
            )
        if isinstance(model, Flowsheet):
            model._require_known_streams()
        self._model = model.model()
        components = list(components_of(model))
        self.namespace = Namespace(components)
        self.variables: list[Any] = []
        self.columns: dict[int, int] = {}
        self._names: list[str] = []
        self._fixed: dict[str, float] = {}
        self._row_names: list[str] = []
        self._terms = Terms(self.column_of)
        self._extra: list[tuple[Any, str, float, float]] = []

        # A Reference is another name for a variable, so it counts only when the variable has no name of its own.
        variables = [(name, component) for name, component in components if component.ctype is Var]
        for name, component in sorted(variables, key=lambda pair: pair[1].is_reference()):
            for member_name, variable in members_of(name, component):
                if not variable.fixed:
                    self.column_of(variable, member_name)
                elif variable.value is not None and not component.is_reference():
                    self._fixed[member_name] = float(variable.value)
        for name, component in components:
            if component.ctype is Constraint and not component.is_reference():
                for member_name, constraint in members_of(name, component):
                    if constraint.active:
                        self._add_constraint(member_name, constraint)
            elif (remedy := _NOT_ALGEBRAIC.get(component.ctype.__name__)) and component.active:
                raise InputError(f"a {component.ctype.__name__} cannot be reconciled. {remedy}", name)

    def column_of(self, variable: Any, name: str | None = None) -> int:
        if (column := self.columns.get(id(variable))) is None:
            if name is None and variable.model() is not self._model:
                raise InputError(
                    f"{quoted(variable.name)} belongs to another model. Use this model's own, or its name."
                )
            column = self.columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
            self._names.append(name or variable.name)
        return column

    def _add_constraint(self, name: str, constraint: Any) -> None:
        with located(name):
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            if lower is not None and lower == upper:
                self._terms.add_row(body, -float(lower))
                self._row_names.append(name)
            elif lower is not None or upper is not None:
                self._add_variable_for(body, name, _limit(lower, -math.inf), _limit(upper, math.inf))

    def _add_variable_for(self, expression: Any, name: str, lower: float, upper: float) -> None:
        self._extra.append((self._terms.add_row(expression), name, lower, upper))
        self._row_names.append(name)

    def place_of(self, target: Any, name: str) -> int:
        """The column of a free variable. Anything else gets a new one, at `own_count + ~place`."""
        if target.is_variable_type() and not target.fixed:
            return self.column_of(target)
        if isinstance(target, DivisionExpression) and not is_fixed(target.args[1]):
            for variable in identify_variables(target, include_fixed=False):
                self.column_of(variable)
            self._extra.append((target, name, -math.inf, math.inf))
        else:
            self._add_variable_for(target, name, -math.inf, math.inf)
        return ~(len(self._extra) - 1)

    def _add_ratio(self, ratio: Any, name: str, column: int) -> None:
        """Multiplied out, a measured ratio stays defined when its streams are idle."""
        (quotient := Var()).construct()
        self.columns[id(quotient)] = column
        self._terms.add_row(ratio.args[0] - quotient * ratio.args[1])
        self._row_names.append(name)
        del self.columns[id(quotient)]

    def problem(self) -> Problem:
        """Finish compiling. The Compiler is spent afterwards."""
        own_count = len(self.variables)
        is_equation = [True] * len(self._row_names)
        limits, starts = [], []
        for name, variable in zip(self._names, self.variables, strict=True):
            if not variable.is_continuous():
                raise InputError("only continuous variables can be estimated. Fix this one at its known value.", name)
            lower, upper = variable.bounds
            limits.append((_limit(lower, -math.inf), _limit(upper, math.inf)))
            starts.append(_limit(variable.value, math.nan))
        names = list(self._names)
        for row, name, lower, upper in self._extra:
            if isinstance(row, DivisionExpression):
                self._add_ratio(row, name, len(names))
                is_equation.append(False)
            else:
                self._terms.add_linear(len(names), -1.0, row)
                is_equation[row] = False
            names.append(name)
            limits.append((lower, upper))
            starts.append(math.nan)
        for name, (lower, upper) in zip(names, limits, strict=True):
            if not lower <= upper:
                raise InputError(
                    f"{quoted(name)} has a lower limit of {lower:g}, above its upper one of {upper:g}. Swap them."
                )
        lowers, uppers = np.array(limits, dtype=float).reshape(-1, 2).T.copy()
        functions = Functions(self._terms, len(names))
        start = np.array(starts, dtype=float)
        equations = np.array(is_equation, dtype=bool)
        return Problem(names, own_count, self._fixed, lowers, uppers, start, self._row_names, equations, functions)


def _limit(value: float | None, default: float) -> float:
    return default if value is None else float(value)
