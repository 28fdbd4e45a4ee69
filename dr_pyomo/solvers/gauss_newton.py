"""The fast path: Gauss-Newton steps with an active set for the bounds and a line search.

It returns only a point at which the optimality conditions hold, and None otherwise.
"""

from dataclasses import replace

import numpy as np

from dr_pyomo.numerics.arrays import Floats, Mask
from dr_pyomo.numerics.functions import Point
from dr_pyomo.numerics.linearisation import Linearisation, Scaled, Step, Task
from dr_pyomo.solvers.solution import Solution

NAME = "gauss_newton"

_MOST_ITERATIONS = 60
_MOST_ACTIVE_SET_CHANGES = 30
_CHANGES_BEFORE_CAUTION = 6
_MOST_HALVINGS = 20
# Steps are in scaled units, that is, in standard deviations.
_CONVERGED_STEP = 1e-5
_TRUSTED_STEP = 1e-2
_ON_BOUND = 1e-10
_PRESSING = 1e-6
_TRICKLE = 1e-4
_ROUNDING = 8 * np.finfo(float).eps
_FEASIBLE = 1e-11
_EARLY_ITERATIONS = 3
_EARLY_SHARE_OF_ROOM = 0.9


def is_feasible(scaled: Scaled, point: Point) -> bool:
    return bool((np.abs(point.residual) <= _FEASIBLE * point.magnitude + 10 * _ON_BOUND * scaled.row_scale).all())


def solve(task: Task, start: Floats, *, warm: bool = False) -> Solution | None:
    """Minimise from `start`. A `warm` start is near the optimum and already on the bounds that hold there."""
    solution = _iterate(task, start, warm, np.zeros(len(start), dtype=bool))
    if solution is None:
        return None
    # An idle flow only tends to zero, and what is left of it would blur which variables are observable.
    trickling = task.system.functions.nonlinear_variables & (task.lower == 0) & (solution.x < _TRICKLE * solution.scaled.scale)
    if (solution.scaled.point.x[trickling] > 0).any():
        settled = _iterate(task, np.where(trickling, 0.0, solution.x), True, trickling)
        if settled is not None and settled.chi2 <= solution.chi2 + _TRICKLE:
            return replace(settled, binding=settled.binding & (solution.binding | ~trickling))
    return solution


def _iterate(task: Task, start: Floats, warm: bool, kept_at_lower: Mask) -> Solution | None:
    functions = task.system.functions
    point = functions.at(np.clip(start, task.lower, task.upper))
    if not point.is_finite():
        return None
    steps = _BoundedSteps(task, point.x if warm else None, kept_at_lower)
    precise = functions.is_linear
    scale = None
    previous = np.inf
    for iteration in range(_MOST_ITERATIONS):
        scaled = Scaled(task, point, scale)
        early = not warm and not functions.is_linear and iteration < _EARLY_ITERATIONS
        step = steps.take(scaled, precise, early)
        if step is None:
            return None
        size = float((np.abs(step.change) - _ROUNDING * np.abs(point.x) / scaled.scale).max(initial=0.0))
        reached = _line_search(scaled, step, trusted=functions.is_linear or size < _TRUSTED_STEP)
        if reached is None:
            return None
        if size < _CONVERGED_STEP and precise and not steps.held_back:
            if is_feasible(scaled, point) and is_feasible(scaled, reached):
                return Solution(reached, steps.binding(step), steps.linearisation, NAME)
            if previous < _CONVERGED_STEP**2:
                return None
        # The precise factorisation is needed at the end in any case, so it may as well make the last step.
        rate = min(1.0, size / previous) if 0 < previous < np.inf else 1.0
        stalled = size < _TRUSTED_STEP and rate > 0.9 and previous < np.inf
        precise = precise or stalled or (size * max(rate, size, 0.01) < _CONVERGED_STEP / 2 and not steps.held_back)
        scale = scaled.scale if functions.is_linear or size < 1 else None
        point, previous = reached, size
    return None


def project(task: Task, start: Floats, solver: str) -> Solution | None:
    """Close the equations to rounding with the least change to `start`, which another solver found optimal."""
    functions = task.system.functions
    point = functions.at(np.clip(start, task.lower, task.upper))
    for _ in range(_MOST_ACTIVE_SET_CHANGES):
        if not point.is_finite():
            return None
        scaled = Scaled(task, point)
        near = np.minimum(point.x - task.lower, task.upper - point.x) <= _PRESSING * scaled.scale
        if is_feasible(scaled, point):
            return Solution(point, near, Linearisation(scaled, near, precise=True), solver)
        factor = Linearisation(scaled, near, precise=False).factor
        change, _ = factor.solve(np.zeros(functions.size), -point.residual / scaled.row_scale)
        point = _moved(scaled, change)
    return None


class _BoundedSteps:
    """Solves each linearised problem within the bounds, starting from the last one's active set."""

    def __init__(self, task: Task, warm_start: Floats | None, kept_at_lower: Mask) -> None:
        self._task = task
        self._pinned = (task.lower == task.upper) | kept_at_lower
        self._at_lower = self._pinned if warm_start is None else warm_start <= task.lower
        self._at_upper = np.zeros(len(task.lower), dtype=bool) if warm_start is None else warm_start >= task.upper
        self._loose = task.system.functions.nonlinear_variables & (task.objective.information == 0)
        self._last: Linearisation | None = None
        self.held_back = False

    @property
    def linearisation(self) -> Linearisation:
        assert self._last is not None
        return self._last

    def binding(self, step: Step) -> Mask:
        return self.linearisation.held & (np.abs(step.slope) > _PRESSING)

    def _linearise(self, scaled: Scaled, held: Mask, precise: bool) -> Linearisation:
        last = self._last
        if last is None or not self._task.system.functions.is_linear or not np.array_equal(last.held, held):
            last = self._last = Linearisation(scaled, held, precise)
        return last

    def take(self, scaled: Scaled, precise: bool, early: bool) -> Step | None:
        x = scaled.point.x
        down, up = (self._task.lower - x) / scaled.scale, (self._task.upper - x) / scaled.scale
        if early:
            # A flow sent to zero by a rough first step takes its stream out of every balance, and may never return.
            share = np.where(self._loose, _EARLY_SHARE_OF_ROOM, 1.0)
            down, up = share * down, share * up
        for change in range(_MOST_ACTIVE_SET_CHANGES):
            held = self._at_lower | self._at_upper
            move = np.where(self._at_lower, down, np.where(self._at_upper, up, 0.0)) if held.any() else None
            step = self._linearise(scaled, held, precise).step(scaled, move)
            if not np.isfinite(step.change).all():
                return None
            below, above = ~held & (step.change < down - _ON_BOUND), ~held & (step.change > up + _ON_BOUND)
            pull = np.where(self._at_lower, -step.slope, step.slope) * (held & ~self._pinned)
            released = pull > _PRESSING / 100
            if not (below.any() or above.any() or released.any()):
                self.held_back = early and bool((held & self._loose & (move != 0)).any())
                return step
            if change >= _CHANGES_BEFORE_CAUTION:
                # Changing everything at once can cycle, so now only the worst offender changes.
                excess = np.maximum(down - step.change, step.change - up) * (below | above)
                worst = np.arange(len(x)) == (pull if released.any() else excess).argmax()
                below, above, released = below & worst, above & worst, released & worst
            self._at_lower = (self._at_lower & ~released) | below
            self._at_upper = (self._at_upper & ~released) | above
        return None


def _moved(scaled: Scaled, change: Floats) -> Point:
    task = scaled.task
    x = scaled.point.x + scaled.scale * change
    # An exact zero is what lets a stream drop out of the balances cleanly.
    nearby = _ON_BOUND * scaled.scale
    x[np.abs(x) < nearby] = 0.0
    x = np.where(x < task.lower + nearby, task.lower, np.where(x > task.upper - nearby, task.upper, x))
    return task.system.functions.at(x)


def _line_search(scaled: Scaled, step: Step, trusted: bool) -> Point | None:
    """Backtrack on the sum of squares plus a multiple of the equations' violation."""
    reached = _moved(scaled, step.change)
    if trusted and reached.is_finite():
        return reached
    objective = scaled.task.objective

    def violation(point: Point) -> float:
        return float(np.abs(point.residual / scaled.row_scale).sum())

    here, fit = violation(scaled.point), objective.chi2(scaled.point.x) / 2
    gain = here - float(np.abs(scaled.point.residual / scaled.row_scale + scaled.times(step.change)).sum())
    cost = objective.chi2(reached.x) / 2 - fit
    penalty = max(1.0, 3 * cost / gain) if gain > 0 else 1.0
    promised = max(penalty * gain - cost, 0.0)
    length = 1.0
    for _ in range(_MOST_HALVINGS):
        if reached.is_finite():
            merit = objective.chi2(reached.x) / 2 - fit + penalty * (violation(reached) - here)
            if merit <= -1e-4 * length * promised:
                return reached
        length /= 2
        reached = _moved(scaled, length * step.change)
    return None
