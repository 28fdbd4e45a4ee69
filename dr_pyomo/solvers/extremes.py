"""Second thoughts on an optimum at which an unmetered flow has stopped or run away. Either closes any balance."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from dr_pyomo.numerics.arrays import Floats
from dr_pyomo.numerics.linearisation import Task
from dr_pyomo.numerics.uncertainty import Uncertainty
from dr_pyomo.solvers import gauss_newton, starts
from dr_pyomo.solvers.doubts import ALIKE, POOR_FIT, SAME_FIT, collapsed_in, stops_a_meter
from dr_pyomo.solvers.solution import Solution

Solver = Callable[[Task, Floats], Solution | None]

# Multiples of a variable's usual size.
_FAR, _MODEST = 1e3, 300.0
_HARDLY_WORSE = 0.5
_REVIVING_FREEDOMS = (0.01, 0.01, 0.03, 0.03, 0.1, 0.1, 0.3, 0.3, 0.5)


def revived(solution: Solution, start: Floats) -> Solution:
    """An optimum at which unmeasured flows still run, if `solution` stopped some with no meter to say so.

    Zero flow closes any balance, so it fits analysers that differ slightly better than the truth does.
    """
    task = solution.task
    collapsed = collapsed_in(solution, start)
    if not collapsed.any():
        return solution
    x = gauss_newton.approach(task, np.where(collapsed, start, solution.x), collapsed, _REVIVING_FREEDOMS)
    other = gauss_newton.polish(task, x)
    if other is None or collapsed_in(other, start).sum() >= collapsed.sum():
        # Next to the branch of zero flow, undamped steps can be unstable.
        held = gauss_newton.restrained(task, task.system.functions.at(x), collapsed, _REVIVING_FREEDOMS[-1])
        other = gauss_newton.polish(held, x)
        other = other and gauss_newton.project(task, other.x, solution.solver)
    if other is None or collapsed_in(other, start).sum() >= collapsed.sum():
        return solution
    # An absent component can be revived too, by stopping the metered flow that carries none of it.
    unknown = not stops_a_meter(other, solution.x) and Uncertainty(other.linearisation).unobservable[collapsed].any()
    return replace(other, solver=solution.solver) if unknown or other.chi2 <= solution.chi2 + SAME_FIT else solution


def reined_in(solution: Solution, guesses: Floats, solvers: Sequence[Solver]) -> Solution | None:
    """As good a fit at a modest size, if something that the readings leave open has run away.

    Beside a recycle of a million times the feed, rounding hides the feed from the balances. At a billion
    times, the solution is none.
    """
    task = solution.task
    if not (far := task.open_ended & (solution.x > _FAR * task.typical)).any():
        return solution
    uncertainty = Uncertainty(solution.linearisation)
    if not (runaway := far & (uncertainty.unobservable | (uncertainty.variance > solution.x**2))).any():
        return solution
    capped = replace(task, upper=np.where(runaway, _MODEST * task.typical, task.upper))
    start = starts.prepared(capped, np.clip(guesses, capped.lower, capped.upper))
    opened = gauss_newton.opened(capped, start)
    near = np.minimum(solution.x, capped.upper)
    # So far out, a better fit may only be one that the rounding lets off a balance.
    margin = POOR_FIT if (solution.x > _FAR**2 * task.typical)[runaway].any() else _HARDLY_WORSE
    as_it_is = None if (solution.x > _FAR**3 * task.typical)[runaway].any() else solution
    for solve, x in product(solvers, (near, opened)):
        if (other := solve(capped, x)) and other.chi2 < solution.chi2 * (1 + ALIKE) + margin:
            return gauss_newton.project(task, other.x, solution.solver) or as_it_is
    return as_it_is
