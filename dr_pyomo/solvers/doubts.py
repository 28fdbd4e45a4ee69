"""Signs that a local optimum is the wrong one, and the choice between two."""

import numpy as np

from dr_pyomo.numerics.arrays import Floats, Mask
from dr_pyomo.numerics.linearisation import Task
from dr_pyomo.numerics.uncertainty import Uncertainty
from dr_pyomo.solvers.solution import Solution

SAME_FIT, ALIKE, POOR_FIT = 1e-6, 1e-4, 10.0
# In a larger plant each new start is trapped somewhere else, so trying several gains nothing.
LARGEST_TO_RESTART = 500

# Multiples of a variable's usual size.
_RUNAWAY, _COLLAPSE = 1e13, 0.02
# In standard deviations: from zero, and beyond a bound.
_RUNNING, _IMPOSSIBLE = 5.0, 100.0


def fails_its_test(solution: Solution) -> bool:
    freedom = max(Uncertainty(solution.linearisation).redundancy_trace, 0.0)
    return bool(solution.chi2 > freedom + POOR_FIT + 4 * np.sqrt(2 * freedom))


def fit_alike(one: Solution | None, other: Solution | None) -> bool:
    return one is not None and other is not None and abs(one.chi2 - other.chi2) <= ALIKE * (1 + one.chi2)


def impossible_readings(task: Task) -> Mask:
    """For each sensor, whether it reads far beyond its bounds, as a fraction of 900. No fit to it is worth refining."""
    objective, columns = task.objective, task.objective.layout.columns
    beyond = np.maximum(task.lower[columns] - objective.readings, objective.readings - task.upper[columns])
    return beyond.clip(0) * np.sqrt(objective.precision) > _IMPOSSIBLE


def is_doubtful(solution: Solution, start: Floats) -> bool:
    """A poor fit with a flow stopped may be a false optimum, which an interior point can pass by."""
    task = solution.task
    if solution.chi2 <= POOR_FIT + np.count_nonzero(task.objective.precision) or len(start) > LARGEST_TO_RESTART:
        return False
    return may_be_trapped(solution) or bool(collapsed_in(solution, start).any())


def better(best: Solution | None, other: Solution | None, start: Floats) -> Solution | None:
    if other is None:
        return best
    # Two huge flows that cancel close a balance only to rounding, whatever the metered flow in it is.
    if (np.abs(other.x) > _RUNAWAY * other.task.typical).any() and stops_a_meter(other, start):
        return best
    return other if best is None or other.chi2 < best.chi2 - SAME_FIT * (1 + best.chi2) else best


def collapsed_at(task: Task, x: Floats, start: Floats) -> Mask:
    return task.loose & (np.abs(x) < _COLLAPSE * np.abs(start))


def collapsed_in(solution: Solution, start: Floats) -> Mask:
    return collapsed_at(solution.task, solution.x, start)


def stops_a_meter(solution: Solution, before: Floats) -> bool:
    """Whether a variable that was read, and was clearly not zero `before`, has come to next to nothing."""
    was_running = np.abs(before) * np.sqrt(solution.task.objective.information) > _RUNNING
    return bool((was_running & (np.abs(solution.x) < _COLLAPSE * np.abs(before))).any())


def may_be_trapped(solution: Solution) -> bool:
    """Whether an unmeasured variable of a nonlinear term presses on a bound, as it does at most false optima."""
    return bool((solution.binding & solution.task.loose).any())
