"""An interior-point method for a large plant with unmeasured variables.

Most of such a plant settles early. The steps then go on in the few places that have not, with the rest held still.
"""

import numpy as np

from dr_pyomo.numerics.arrays import Floats, Mask
from dr_pyomo.numerics.linearisation import Task
from dr_pyomo.numerics.part import Part
from dr_pyomo.numerics.uncertainty import Uncertainty
from dr_pyomo.solvers import gauss_newton
from dr_pyomo.solvers.doubts import collapsed_at
from dr_pyomo.solvers.newton import COLD, WARM, Schedule, Search, shared
from dr_pyomo.solvers.solution import Solution

NAME = "interior_point"

# A smaller plant seldom has a hard place, and can afford several starts.
_SMALLEST_PLANT = 2000
# With fewer unmeasured variables, plain steps usually do, and are fewer.
_LEAST_LOOSE_SHARE = 0.03
_MOST_STEPS, _MOST_STEPS_IN_PART = 150, 40
_MOST_PARTS = 12
# In a smaller plant, setting up a part takes as long as the steps that it would spare.
_SMALLEST_TO_NARROW = 6000
_LARGEST_SHARE_OF_PART = 0.15
# In equations around the unsettled variables.
_MARGIN = 3
_VANISHED = 0.02
_RESTRAINT_IF_REVIVED = 1e4


def suits(task: Task) -> bool:
    functions = task.system.functions
    return functions.size >= _SMALLEST_PLANT and not functions.opaque and bool(task.loose.any())


def goes_first(task: Task) -> bool:
    return suits(task) and bool(task.loose.mean() >= _LEAST_LOOSE_SHARE)


def solve(task: Task, start: Floats) -> Solution | None:
    """A point at which the optimality conditions hold, or None."""
    return _solved(task, start, COLD)


def continued(task: Task, start: Floats) -> Solution | None:
    """From the optimum of a similar task."""
    return _solved(task, start, WARM)


@np.errstate(all="ignore")
def _solved(task: Task, start: Floats, schedule: Schedule) -> Solution | None:
    if not _settle(search := Search(task, start, schedule), _MOST_STEPS):
        return None
    x = search.on_its_bounds()
    return _revived(search, x, start) or gauss_newton.project(task, x, NAME)


def _revived(search: Search, x: Floats, start: Floats) -> Solution | None:
    """Zero flow closes any balance, so a unit that is stopped at `x` with no meter to say so is started again."""
    task = search.task
    if not (stopped := _stopped(task, x, start)).any():
        return None
    restart, restraint = np.where(stopped, start, x), np.where(stopped, _RESTRAINT_IF_REVIVED, 0.0)
    if part := _part_around(task, stopped, restart):
        local = Search(part.task, restart[part.columns], WARM, restraint[part.columns])
        _settle(local, _MOST_STEPS_IN_PART)
        search.absorb(part, local)
    else:
        search = Search(task, restart, WARM, restraint)
    if not _settle(search, _MOST_STEPS):
        return None
    running = stopped & ~_stopped(task, reached := search.on_its_bounds(), start)
    if not running.any() or (other := gauss_newton.project(task, reached, NAME)) is None:
        return None
    is_unknown = Uncertainty(other.linearisation).unobservable[running].any()
    return other if is_unknown or other.chi2 <= task.objective.chi2(x) else None


def _settle(search: Search, most_steps: int) -> bool:
    parts = 0
    for _ in range(most_steps):
        if not (search.point.is_finite() and search.step()):
            return False
        if search.is_barrier_negligible:
            if not search.unsettled.any():
                return True
            if parts < _MOST_PARTS and (part := _part_around(search.task, search.unsettled, search.point.x)):
                _settle(local := search.narrowed_to(part), _MOST_STEPS_IN_PART)
                search.absorb(part, local)
                parts += 1
    return False


def _part_around(task: Task, variables: Mask, x: Floats) -> Part | None:
    """If it is small enough to pay."""
    functions = task.system.functions
    if (count := np.count_nonzero(~task.pinned)) < _SMALLEST_TO_NARROW:
        return None
    free = (shared(functions, variables, _MARGIN)[0] > 0) & ~task.pinned
    return Part(task, free, x) if 0 < np.count_nonzero(free) <= _LARGEST_SHARE_OF_PART * count else None


def _stopped(task: Task, x: Floats, start: Floats) -> Mask:
    """The unmeasured variables that went to nothing along with all else in one of their equations."""
    functions = task.system.functions
    has_vanished = functions.at(x).magnitude < _VANISHED * functions.at(start).magnitude
    return functions.variables_in(has_vanished) & collapsed_at(task, x, start)
