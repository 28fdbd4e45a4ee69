"""The fast path: Gauss-Newton steps with an active set for the bounds and a line search.

It returns only a point at which the optimality conditions hold, and None otherwise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dr_pyomo.numerics.arrays import Floats, Mask, totals
from dr_pyomo.numerics.functions import Point
from dr_pyomo.numerics.linearisation import Accuracy, Linearisation, Scaled, Step, Task
from dr_pyomo.solvers.solution import Solution
from dr_pyomo.solvers.steps import (
    CONVERGED_STEP,
    MOST_CAUTIOUS_CHANGES,
    ON_BOUND,
    PRESSING,
    BoundedSteps,
    is_feasible,
    line_search,
    moved,
    step_size,
)

NAME = "gauss_newton"

_MOST_ITERATIONS, _MOST_TO_POLISH = 60, 20
_OPENING_FREEDOMS = (0.1, 0.3, 1.0)
_MOST_PROJECTIONS, _QUICK_PROJECTIONS = 30, 4
_STEPS_TO_VANISH = 8
_VANISHED = 1e-9
# Steps are in scaled units, that is, in standard deviations.
_NEGLIGIBLE_STEP = 3e-4
_TRUSTED_STEP = 1e-2
_TRICKLE = 1e-4
_ROUNDED = 1e-9


def solve(task: Task, start: Floats, *, warm: bool = False, most_steps: int = _MOST_ITERATIONS) -> Solution | None:
    """Minimise from `start`. A `warm` start is near the optimum and already on the bounds that hold there."""
    none = np.zeros(len(start), dtype=bool)
    if (solution := _iterate(task, start, warm, none, most_steps)) is None:
        return _with_absent_components(task, start, warm, most_steps)
    # An idle flow only tends to zero, and what is left of it would blur which variables are observable.
    trickling = (
        task.system.functions.nonlinear_variables & (task.lower == 0) & (solution.x < _TRICKLE * solution.scaled.scale)
    )
    if (solution.scaled.point.x[trickling] > 0).any():
        settled = _iterate(task, np.where(trickling, 0.0, solution.x), True, trickling, most_steps)
        if settled is not None and settled.chi2 <= solution.chi2 + _TRICKLE:
            return replace(settled, binding=settled.binding & (solution.binding | ~trickling))
    return solution


def polish(task: Task, start: Floats) -> Solution | None:
    """The optimum, if it is a few steps from `start`."""
    return solve(task, start, warm=True, most_steps=_MOST_TO_POLISH)


def _with_absent_components(task: Task, start: Floats, warm: bool, most_steps: int) -> Solution | None:
    """Along a train of units, what the feed lacks is zero both by its balances and by its bound.

    In a long one the active set is slow to settle. An optimum found without those bounds that keeps them will do.
    """
    # A variable with no starting value is a stream's own, whose zero may well be needed.
    relaxed = task.loose & (task.lower == 0) & np.isfinite(task.system.problem.start)
    if np.count_nonzero(relaxed) <= MOST_CAUTIOUS_CHANGES:
        return None
    none = np.zeros(len(start), dtype=bool)
    unbounded = replace(task, lower=np.where(relaxed, -np.inf, task.lower))
    # Its scale shrinks along with such a variable, so the steps would never look small until it is exactly zero.
    x = approach(unbounded, start, none, [1.0] * _STEPS_TO_VANISH)
    absent = relaxed & (np.abs(x) < _VANISHED * np.maximum(np.abs(start), task.typical))
    if (found := _iterate(unbounded, np.where(absent, 0.0, x), warm, none, most_steps)) is None:
        return None
    point = task.system.functions.at(np.maximum(found.x, task.lower))
    scaled = Scaled(task, point, found.scaled.scale)
    if not is_feasible(scaled, point):
        return None
    return Solution(point, found.binding, Linearisation(scaled, found.linearisation.held), NAME)


def _iterate(task: Task, start: Floats, warm: bool, kept_at_lower: Mask, most_steps: int) -> Solution | None:
    functions = task.system.functions
    point = functions.at(np.clip(start, task.lower, task.upper))
    if not point.is_finite():
        return None
    steps = BoundedSteps(task, point.x if warm else None, kept_at_lower)
    accuracy = Accuracy.EXACT if functions.is_linear else Accuracy.QUICK
    scale, previous = None, np.inf
    for _ in range(most_steps):
        scaled = Scaled(task, point, scale)
        step = steps.take(scaled, accuracy)
        if step is None:
            return None
        size = step_size(scaled, step.change)
        reached = line_search(scaled, step, trusted=functions.is_linear or size < _TRUSTED_STEP)
        if reached is None:
            return None
        if size < CONVERGED_STEP and is_feasible(scaled, reached):
            if accuracy is Accuracy.EXACT and is_feasible(scaled, point):
                return Solution(reached, steps.binding(step), steps.linearisation, NAME)
            if accuracy is not Accuracy.EXACT and (solution := _verified(Scaled(task, reached), steps, step)):
                return solution
        if accuracy is Accuracy.QUICK:
            rate = min(1.0, size / previous) if 0 < previous < np.inf else 1.0
            if not steps.linearisation.has_weak and size * max(rate, 0.01) < CONVERGED_STEP:
                # The statistics need the exact factorisation in any case, so it may as well make the last step.
                accuracy = Accuracy.EXACT
            elif size < CONVERGED_STEP / 100 or (
                size < _TRUSTED_STEP and previous < np.inf and 0.9 < size / previous < 1.01
            ):
                accuracy = Accuracy.CAREFUL
        elif max(size, previous) < CONVERGED_STEP**2:
            return None
        scale = scaled.scale if functions.is_linear or size < 1 else None
        point, previous = reached, size
    return None


def _verified(scaled: Scaled, steps: BoundedSteps, last: Step) -> Solution | None:
    """A solution, unless a direction too flat for the regularised steps would still move a reading's estimate."""
    exact = Linearisation(scaled, steps.linearisation.held)
    if step_size(scaled, exact.step(scaled).change * np.sqrt(np.minimum(scaled.weight, 1.0))) > _NEGLIGIBLE_STEP:
        return None
    return Solution(scaled.point, steps.binding(last), exact, NAME)


def approach(task: Task, start: Floats, damped: Mask, freedoms: Sequence[float]) -> Floats:
    """One step for each freedom: the share of its value by which a `damped` variable moves as a reading does by sigma.

    Undamped, a rough first step can send a flow to zero. Its stream then leaves every balance, and may never return.
    """
    point = task.system.functions.at(start)
    steps = BoundedSteps(task, None, np.zeros(len(start), dtype=bool))
    for freedom in freedoms:
        scaled = Scaled(restrained(task, point, damped, freedom), point)
        step = steps.take(scaled, Accuracy.QUICK)
        if step is None or (reached := line_search(scaled, step, trusted=False)) is None:
            break
        point = reached
    return point.x


def opened(task: Task, start: Floats) -> Floats:
    """`start` after the first steps, in which what no reading holds in place is damped."""
    return approach(task, start, task.loose, _OPENING_FREEDOMS) if task.loose.any() else start


def restrained(task: Task, point: Point, damped: Mask, freedom: float) -> Task:
    """`task` with damping. A variable whose equations are far from closed is left free enough to close them."""
    scaled, f = Scaled(task, point), task.system.functions
    misfit = totals(f.columns, np.abs(scaled.jacobian * scaled.target[f.rows]), f.size)
    reach = np.maximum(np.maximum(np.abs(point.x), misfit * scaled.scale), ON_BOUND * scaled.scale)
    reach = np.minimum(reach, task.upper - task.lower)
    return replace(task, damping=np.divide(1.0, (freedom * reach) ** 2, out=np.zeros(f.size), where=damped))


def project(task: Task, start: Floats, solver: str) -> Solution | None:
    """Close the equations to rounding with the least change to `start`, which another solver found optimal."""
    functions = task.system.functions
    point = functions.at(np.clip(start, task.lower, task.upper))
    closed: list[tuple[Scaled, Mask]] = []
    for number in range(_MOST_PROJECTIONS):
        if not point.is_finite():
            break
        scaled = Scaled(task, point)
        room = np.minimum(point.x - task.lower, task.upper - point.x)
        near = room <= PRESSING * scaled.scale
        if is_feasible(scaled, point):
            closed.append((scaled, near))
            # Where the scales are too wide, feasible can still be far from rounding.
            if len(closed) > _QUICK_PROJECTIONS or (np.abs(point.residual) <= _ROUNDED * point.magnitude).all():
                break
        elif closed:
            break
        # Two trickles that differ can close their balance only if they are let go.
        held, accuracy = (near, Accuracy.QUICK) if number < _QUICK_PROJECTIONS else (room == 0, Accuracy.CAREFUL)
        change, _ = Linearisation(scaled, held, accuracy).factor.solve(np.zeros(functions.size), scaled.target)
        point = moved(scaled, change)
    if not closed:
        return None
    scaled, near = closed[-1]
    return Solution(scaled.point, near, Linearisation(scaled, near), solver)
