"""Chooses among the solvers, and tries other starts before giving up."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dr_pyomo.errors import SolveError, require_choice
from dr_pyomo.numerics.arrays import Floats, Mask
from dr_pyomo.numerics.linearisation import Scaled, System, Task
from dr_pyomo.numerics.objective import Objective
from dr_pyomo.numerics.uncertainty import Uncertainty
from dr_pyomo.solvers import conflicts, gauss_newton, ipopt, starts
from dr_pyomo.solvers.solution import Solution

SOLVERS = ("auto", "ipopt")

_OTHER_STARTS = 4
_PRICES = (1e3, 1e5, 1e8)
_NEARLY_FEASIBLE = 1e-5
_SAME_FIT = 1e-6
_POOR_FIT = 10.0
_COLLAPSE = 0.02
_OPENING_FREEDOMS = (0.1, 0.3, 1.0)
_REVIVING_FREEDOMS = (0.01, 0.01, 0.03, 0.03, 0.1, 0.1, 0.3, 0.3, 0.5)
# In a larger plant each new start is trapped somewhere else, so trying several gains nothing.
_LARGEST_TO_RESTART = 500


class Driver:
    def __init__(self, system: System, guesser: starts.Guesser, solver: str) -> None:
        require_choice(solver, SOLVERS, "solver")
        self.system = system
        self.guesser = guesser
        self._fast = solver == "auto"

    @cached_property
    def _ipopt(self) -> ipopt.Ipopt:
        return ipopt.Ipopt(self.system)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_ipopt"}

    def task(self, objective: Objective) -> tuple[Task, Floats]:
        """The task of minimising `objective` within the problem's bounds, and guesses to start it from."""
        problem = self.system.problem
        guesses = self.guesser.guesses(objective.mean_readings)
        return Task(self.system, objective, problem.lower, problem.upper, starts.typical_sizes(guesses)), guesses

    def solve(self, task: Task, guesses: Floats) -> Solution:
        functions = self.system.functions
        can_vary = not functions.is_linear and (task.objective.information == 0).any()
        best, evaluable = None, None
        for attempt in range(1 + (_OTHER_STARTS if can_vary else 0)):
            start = starts.prepared(task, starts.shaken(task, guesses, attempt) if attempt else guesses)
            if not functions.at(start).is_finite():
                continue
            evaluable = start if evaluable is None else evaluable
            opened = gauss_newton.approach(task, start, task.loose, _OPENING_FREEDOMS) if task.loose.any() else start
            solution = gauss_newton.solve(task, opened, warm=True) if self._fast else None
            if solution is None and (best is None or not self._fast):
                solution = self._through_ipopt(task, opened)
            if solution is not None:
                solution = self._revived(solution, start)
            if solution is not None and (best is None or _fits_better(solution, best)):
                best = solution
            if best is not None and not (functions.size <= _LARGEST_TO_RESTART and _may_be_trapped(best)):
                break
        if best is not None and evaluable is not None:
            return self._challenged(best, evaluable)
        if evaluable is None:
            raise conflicts.undefined_at_start(task, starts.prepared(task, guesses))
        raise conflicts.contradiction(self._ipopt, task, evaluable) or SolveError(
            "the solver did not converge from any start. Look for a reading that is far off or in the wrong unit, "
            "and give the unmeasured variables bounds or starting values."
        )

    def _challenged(self, best: Solution, start: Floats) -> Solution:
        """A poor fit with an unmeasured flow stopped may be a false optimum, which an interior point can pass by."""
        task = best.task
        is_poor = best.chi2 > _POOR_FIT + np.count_nonzero(task.objective.precision)
        is_stopped = _may_be_trapped(best) or _collapsed(best, start).any()
        if not (self._fast and is_poor and is_stopped and len(start) <= _LARGEST_TO_RESTART):
            return best
        other = self._through_ipopt(task, gauss_newton.approach(task, start, task.loose, _OPENING_FREEDOMS))
        other = other and self._revived(other, start)
        return other if other is not None and _fits_better(other, best) else best

    def continued(self, task: Task, start: Floats) -> Solution | None:
        """The optimum next to `start`, which is that of a similar task, if the fast path reaches it."""
        solution = gauss_newton.solve(task, start, warm=True)
        return None if solution is None or _collapsed(solution, start).any() else solution

    def confirmed(self, solution: Solution) -> Solution:
        """`solution` as the chosen solver finds it. Searches take the fast path, whichever that is."""
        if self._fast or solution.solver == ipopt.NAME:
            return solution
        return self._through_ipopt(solution.task, solution.x) or solution

    def _revived(self, solution: Solution, start: Floats) -> Solution:
        """An optimum at which unmeasured flows still run, if `solution` stopped some with no meter to say so.

        Zero flow closes any balance, so it fits analysers that differ slightly better than the truth does.
        """
        task = solution.task
        collapsed = _collapsed(solution, start)
        if not collapsed.any():
            return solution
        x = gauss_newton.approach(task, np.where(collapsed, start, solution.x), collapsed, _REVIVING_FREEDOMS)
        other = gauss_newton.solve(task, x, warm=True)
        if other is None or _collapsed(other, start).sum() >= collapsed.sum():
            # Next to the branch of zero flow, undamped steps can be unstable.
            damped = gauss_newton.restrained(task, task.system.functions.at(x), collapsed, _REVIVING_FREEDOMS[-1])
            other = gauss_newton.solve(damped, x, warm=True)
            other = other and gauss_newton.project(task, other.x, solution.solver)
        if other is None or _collapsed(other, start).sum() >= collapsed.sum():
            return solution
        unknown = Uncertainty(other.linearisation).unobservable[collapsed].any()
        return (
            replace(other, solver=solution.solver) if unknown or other.chi2 <= solution.chi2 + _SAME_FIT else solution
        )

    def _through_ipopt(self, task: Task, start: Floats) -> Solution | None:
        functions = self.system.functions
        point = functions.at(start)
        for price in _PRICES:
            scaled = Scaled(task, point)
            outcome = self._ipopt.run(scaled, price)
            point = functions.at(outcome.x)
            if not point.is_finite():
                return None
            if not (np.abs(point.residual) <= _NEARLY_FEASIBLE * scaled.row_scale + 1e-11 * point.magnitude).all():
                continue
            # An interior point only nears its bounds, and telling which equations are dependent takes exact closure.
            polished = gauss_newton.solve(task, outcome.x, warm=True)
            fit = task.objective.chi2(outcome.x)
            if polished is not None and polished.chi2 <= fit + 1e-3 * (1 + fit):
                return replace(polished, solver=ipopt.NAME)
            if outcome.converged and (projected := gauss_newton.project(task, outcome.x, ipopt.NAME)):
                return projected
        return None


def _fits_better(solution: Solution, best: Solution) -> bool:
    return solution.chi2 < best.chi2 - _SAME_FIT * (1 + best.chi2)


def _collapsed(solution: Solution, start: Floats) -> Mask:
    return solution.task.loose & (np.abs(solution.x) < _COLLAPSE * np.abs(start))


def _may_be_trapped(solution: Solution) -> bool:
    """Whether an unmeasured variable of a nonlinear term presses on a bound, as it does at most false optima."""
    return bool((solution.binding & solution.task.loose).any())
