"""One Newton step inside the bounds.

A large plant is hard in a few places and easy everywhere else. One step length and one damping for all of it would let
each hard place hold up the others in turn, so here every variable has its own, which it shares with its neighbours.
"""

from typing import Any

import numpy as np

from dr_pyomo.numerics.arrays import Floats, Indices, Mask, totals
from dr_pyomo.numerics.functions import Functions
from dr_pyomo.numerics.jit import kernel
from dr_pyomo.numerics.kkt import Blocks, QuickFactor
from dr_pyomo.numerics.linearisation import Scaled, Task
from dr_pyomo.numerics.part import Part
from dr_pyomo.solvers.barrier import Barrier

# The barrier and the damping each fall from a first value, by a factor a step, to a last.
Schedule = tuple[float, float, float]
COLD, WARM = (0.3, 0.3, 1e-11), (1e-3, 0.2, 1e-11)
_DAMPING = (100.0, 0.2, 1e-6)
_LARGEST_FINAL_BARRIER = 1e-8

_MOST_HALVINGS = 8
_STEPS_WITHOUT_CURVATURE = 2
_STEPS_PER_SCALING = 4
_NARROW_SPAN, _INERTIA_IF_NARROW = 100.0, 0.01
# In scaled units, that is, in standard deviations.
_SETTLED = 1e-3
_LONGEST_STEP = 3.0
_LONGEST_SHARE = 0.8
# J'J counts this squared, so that curvature across the equations cannot pass for curvature along them.
_STIFFNESS = 100.0
_REGULARISATION = (1e-7, 1e-7 * _STIFFNESS**2)
# Trouble reaches this many equations away.
_REACH = 2


@kernel(outputs=2)
def _spread(indptr: Any, columns: Any, reach: int, fading: float, by_row: Any, by_variable: Any) -> None:
    for _ in range(reach):
        for row in range(len(by_row)):
            for p in range(indptr[row], indptr[row + 1]):
                by_row[row] = max(by_row[row], by_variable[columns[p]])
        for row in range(len(by_row)):
            if by_row[row] > 0.0:
                for p in range(indptr[row], indptr[row + 1]):
                    by_variable[columns[p]] = max(by_variable[columns[p]], fading * by_row[row])


def shared(functions: Functions, values: Floats | Mask, reach: int, fading: float = 1.0) -> tuple[Floats, Floats]:
    """For each variable and each row, the largest value nearby, times `fading` for each equation in between."""
    by_row, by_variable = np.zeros(functions.count), np.array(values, dtype=np.float64)
    if by_variable.any():
        _spread(*functions.pattern, reach, fading, by_row, by_variable)
    return by_variable, by_row


def _falling(schedule: Schedule, number: int) -> float:
    first, factor, last = schedule
    return max(first * factor**number, last)


class Search:
    """A point, with all that its steps have learned. `restraint` is a damping of each variable's own."""

    def __init__(self, task: Task, start: Floats, schedule: Schedule, restraint: Floats | float = 0.0) -> None:
        self.task, self._schedule, self._steps = task, schedule, 0
        functions, information = task.system.functions, task.objective.information
        size = np.divide(1.0, np.sqrt(information), out=task.typical.copy(), where=information > 0)
        margin = 0.1 * np.sqrt(schedule[0]) * np.minimum(size, task.upper - task.lower)
        self.point = functions.at(np.clip(start, task.lower + margin, task.upper - margin))
        self._rescale()
        self._barriers = [Barrier(task, sign, self.point.x, self._scale, schedule[0]) for sign in (1.0, -1.0)]
        # A fraction must give way before a flow does, or the flow stops and nothing moves the fraction again.
        self._inertia = np.where(task.upper - task.lower < _NARROW_SPAN * task.typical, _INERTIA_IF_NARROW, 1.0)
        self._multipliers = np.zeros(functions.count)
        # How much is added of what would make each variable's curvature surely convex.
        self._caution = np.ones(functions.size)
        self._restraint = restraint + np.zeros(functions.size)
        self.unsettled = ~task.pinned

    def _rescale(self) -> None:
        task = self.task
        self._scale = task.system.scaler.scales(self.point, task.objective.information, task.typical) * ~task.pinned

    @property
    def is_barrier_negligible(self) -> bool:
        return _falling(self._schedule, self._steps - 1) < _LARGEST_FINAL_BARRIER

    def narrowed_to(self, part: Part) -> "Search":
        search = Search(part.task, x := self.point.x[part.columns], self._schedule)
        search._steps, search._multipliers = self._steps, self._multipliers[part.rows]
        own = np.flatnonzero(~part.task.pinned)
        search._copy_from(self, part.columns[own], own, x)
        return search

    def absorb(self, part: Part, search: "Search") -> None:
        theirs = np.flatnonzero(~part.task.pinned)
        self._copy_from(search, theirs, part.columns[theirs], self.point.x.copy())
        # Those of the rows at the edge also bear the variables that were pinned.
        inner = ~part.task.system.functions.rows_holding(part.task.pinned & ~self.task.pinned[part.columns])
        self._multipliers[part.rows[inner]] = search._multipliers[inner]

    def _copy_from(self, other: "Search", theirs: Indices, own: Indices, x: Floats) -> None:
        x[own], self._scale[own] = other.point.x[theirs], other._scale[theirs]
        self.point = self.task.system.functions.at(x)
        self._caution[own], self._restraint[own] = other._caution[theirs], other._restraint[theirs]
        for barrier, source in zip(self._barriers, other._barriers, strict=True):
            barrier.copy_from(source, theirs, own)

    def step(self) -> bool:
        """Returns whether the step led anywhere."""
        task, x, functions, number = self.task, self.point.x, self.task.system.functions, self._steps
        self._steps += 1
        level, is_curved = _falling(self._schedule, number), number >= _STEPS_WITHOUT_CURVATURE
        if number and number % _STEPS_PER_SCALING == 0:
            self._rescale()
        scaled = Scaled(task, self.point, scale := self._scale)
        size = np.maximum(np.abs(x), 0.1 * task.typical)
        gradient = task.objective.gradient(x)
        diagonal = task.loose * (_falling(_DAMPING, number) * self._inertia + self._restraint) / size**2
        resistance = diagonal * scale**2
        for barrier in self._barriers:
            barrier.add_to(gradient, diagonal, x, level)
        diagonal = scaled.weight + diagonal * scale**2
        bends, convex = self._bends(diagonal, is_curved)
        coupling = np.append(task.objective.scaled_coupling(scale), bends)
        blocks = Blocks(diagonal + convex, coupling, _STIFFNESS * scaled.jacobian, *_REGULARISATION)
        factor = QuickFactor(task.system.curvature.pattern, blocks, is_curved=True)
        slope = scale * gradient + scaled.transposed_times(self._multipliers * scaled.row_scale)
        step, extra = factor.solve(-slope, _STIFFNESS * scaled.target)

        change = scale * step
        longest = np.maximum(_LONGEST_SHARE * size, _LONGEST_STEP * scale * ~task.loose)
        excess = np.abs(change) / longest * functions.nonlinear_variables
        is_far, frozen = excess > 1, factor.frozen
        shortening, row_shortening = shared(functions, excess * is_far, _REACH, 0.5)
        if is_curved:
            troubled = shared(functions, is_far | frozen, _REACH)[0] > 0
            self._caution = np.where(troubled, np.clip(4 * self._caution, 0.1, 1.0), self._caution / 2)
            self._restraint = np.where(is_far, np.maximum(4 * self._restraint, 0.01), self._restraint / 2)
        self._multipliers += _STIFFNESS * extra / scaled.row_scale / np.maximum(row_shortening, 1.0)
        change /= np.maximum(shortening, 1.0)
        for barrier in self._barriers:
            barrier.limit(change, x, level)
        if self.is_barrier_negligible:
            # A step that is short only for its damping proves nothing.
            felt = np.abs(step) * np.maximum(np.sqrt(np.minimum(scaled.weight, 1.0)), convex + resistance)
            self.unsettled = frozen | (felt >= _SETTLED) | functions.variables_in(np.abs(scaled.target) >= _SETTLED)
        return self._move(change)

    def _bends(self, diagonal: Floats, is_used: bool) -> tuple[Floats, Floats]:
        """The scaled Hessian, and what caution adds to the diagonal: a share of Gershgorin's bound."""
        curvature, scale = self.task.system.curvature, self._scale
        first, second = curvature.first, curvature.second
        if not is_used:
            return np.zeros(len(first)), np.zeros(len(scale))
        bends = curvature.at(self.point.x, self._multipliers) * scale[first] * scale[second]
        harm = np.where(first == second, np.maximum(-bends, 0) / 2, np.abs(bends))
        firmness = np.sqrt(np.maximum(diagonal, 1))
        bound = totals(first, harm / firmness[second], len(scale)) + totals(second, harm / firmness[first], len(scale))
        return bends, self._caution * firmness * bound

    def _move(self, change: Floats) -> bool:
        for halvings in range(_MOST_HALVINGS):
            if (point := self.task.system.functions.at(self.point.x + change / 2**halvings)).is_finite():
                self.point = point
                return True
        return False

    def on_its_bounds(self) -> Floats:
        x = self.point.x.copy()
        for barrier in self._barriers:
            barrier.snap(x, self._scale)
        return x
