"""Chooses among the solvers, and tries other starts before giving up."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum

import numpy as np

from dr_pyomo.errors import SolveError, require_choice
from dr_pyomo.numerics.arrays import Floats
from dr_pyomo.numerics.linearisation import Scaled, System, Task
from dr_pyomo.numerics.objective import Objective
from dr_pyomo.solvers import chord, conflicts, damped, extremes, gauss_newton, interior, scip, starts
from dr_pyomo.solvers.doubts import (
    LARGEST_TO_RESTART,
    better,
    collapsed_in,
    fails_its_test,
    fit_alike,
    impossible_readings,
    is_doubtful,
    may_be_trapped,
    stops_a_meter,
)
from dr_pyomo.solvers.elastic import PRICES, Elastic, Route, is_nearly_feasible
from dr_pyomo.solvers.ipopt import Ipopt, checked_options
from dr_pyomo.solvers.minlp import MinlpSolver, Options
from dr_pyomo.solvers.sequence import sequenced
from dr_pyomo.solvers.solution import Solution

SOLVERS = ("auto", "ipopt", "cyipopt", "ipopt_executable", "bonmin", "scip")

_SIMULATED_STARTS = 2
# Of the reading, in standard deviations.
_HELD_WITHIN = 20.0
_LARGEST_TO_SIMULATE = 3000
_LARGEST_TO_DOUBT = 5000


class Effort(Enum):
    """How many starts a solve may take. A glance does without IPOPT, and only a full solve simulates the plant."""

    GLANCE = 1
    BRIEF = 2
    FULL = 5


def _route(system: System, solver: str, options: Options) -> Route:
    if solver == "cyipopt":
        from dr_pyomo.solvers.cyipopt import Cyipopt

        return Cyipopt(system, options)
    if solver == "ipopt_executable":
        from dr_pyomo.solvers.executable import Executable

        return Executable(system, options)
    return Ipopt(system, options)


class Driver:
    """`bonmin` and `scip` take the options and choose the switches. All else is then solved as `auto` does."""

    def __init__(self, system: System, guesser: starts.Guesser, solver: str, options: Options | None = None) -> None:
        require_choice(solver, SOLVERS, "solver")
        self.system = system
        self.guesser = guesser
        self.minlp = MinlpSolver(solver, checked_options(options)) if solver in ("bonmin", "scip") else None
        if solver == "scip":
            scip.library()
        self._fast = solver == "auto" or self.minlp is not None
        self._route_name = "ipopt" if self._fast else solver
        options = {} if self.minlp else checked_options(options)
        self._route = route = _route(system, solver, options)
        self._bundled = route if isinstance(route, Ipopt) and not options else Ipopt(system, {})
        self._status = ""

    def on(self, system: System) -> "Driver":
        """For the same system with other bounds or dropped rows."""
        driver = copy.copy(self)
        driver.system = system
        return driver

    def fast(self) -> "Driver":
        """For the many solves of a search."""
        if self._fast and self._route is self._bundled:
            return self
        driver = copy.copy(self)
        driver._fast, driver._route, driver._route_name = True, self._bundled, "ipopt"
        return driver

    def task(self, objective: Objective) -> tuple[Task, Floats]:
        """The task of minimising `objective` within the problem's bounds, and guesses to start it from."""
        problem = self.system.problem
        guesses = self.guesser.guesses(objective.mean_readings)
        task = Task(self.system, objective, problem.lower, problem.upper, starts.typical_sizes(guesses))
        if np.count_nonzero(unguessed := self.guesser.unguessed(objective.mean_readings)):
            guesses = starts.sized(task, guesses, unguessed)
            task = replace(task, typical=np.where(unguessed, starts.typical_sizes(guesses), task.typical))
        return task, guesses

    def solve(self, task: Task, guesses: Floats) -> Solution:
        if (solution := self.attempted(task, guesses, Effort.FULL)) is not None:
            return solution
        functions, evaluable = self.system.functions, next(self._starts(task, guesses, Effort.FULL), None)
        if evaluable is None:
            raise conflicts.undefined_at_start(task, starts.prepared(task, guesses))
        said = f" ({self._route_name} says: {self._status.rstrip('.')})" if self._status else ""
        raise conflicts.contradiction(self._bundled, task, evaluable) or SolveError(
            f"the solver did not converge from any start{said}. "
            "Look for a reading that is far off or in the wrong unit, "
            "and give the unmeasured variables bounds or starting values."
            + " If a black box rounds or iterates, state its accuracy."
            * bool(functions.opaque)
        )

    def _starts(self, task: Task, guesses: Floats, effort: Effort) -> Iterator[Floats]:
        functions = self.system.functions
        can_vary = not functions.is_linear and (task.objective.information == 0).any()
        for attempt in range(effort.value if can_vary else 1):
            start = starts.prepared(task, starts.shaken(task, guesses, attempt) if attempt else guesses)
            if functions.at(start).is_finite():
                yield start

    def attempted(self, task: Task, guesses: Floats, effort: Effort) -> Solution | None:
        if self._fast and (solution := chord.solve(task, guesses)):
            return solution
        first = None
        if self._fast and interior.goes_first(task):
            start = next(self._starts(task, guesses, effort), None)
            first = None if start is None else interior.solve(task, start)
            if first and (len(guesses) > _LARGEST_TO_DOUBT or not fails_its_test(first)):
                return first
        best = self._best_of_starts(task, guesses, effort, first)
        return best and self._reined_in(best, guesses)

    def _best_of_starts(self, task: Task, guesses: Floats, effort: Effort, best: Solution | None) -> Solution | None:
        """It stops at an optimum that looks sound, or that two tries agree on."""
        is_hopeless = not self.system.functions.is_linear and bool(impossible_readings(task).any())
        for attempt, start in enumerate(self._starts(task, guesses, effort)):
            opened = gauss_newton.opened(task, start)
            solution = _descended(task, opened) if self._fast else None
            if best and fit_alike(best, solution):
                if stops_a_meter(best, start):
                    continue
                break
            is_settled = solution is not None and is_hopeless
            needs_ipopt = best is None and not is_settled and (solution is None or is_doubtful(solution, start))
            if not self._fast or (needs_ipopt and effort is not Effort.GLANCE):
                other = self.through_ipopt(task, opened)
                is_settled, solution = is_hopeless or fit_alike(solution, other), better(solution, other, start)
            if solution is not None and not is_hopeless:
                solution = extremes.revived(solution, start)
            best = better(best, solution, start)
            if effort is Effort.FULL and (best is None or (stops_a_meter(best, start) and not is_hopeless)):
                # Stopping the plant fits any readings, so most starts can agree on that.
                is_settled = False
                if attempt < (_SIMULATED_STARTS if best is None else 1):
                    best = better(best, self._simulated(task, start), start)
            if best and (is_settled or len(start) > LARGEST_TO_RESTART or not may_be_trapped(best)):
                break
        return best

    def _reined_in(self, solution: Solution, guesses: Floats) -> Solution | None:
        return extremes.reined_in(solution, guesses, (_descended, self.through_ipopt))

    def _simulated(self, task: Task, start: Floats) -> Solution | None:
        """From a state worked out from the feeds on, with what was read held near its reading at first."""
        functions, information = self.system.functions, task.objective.information
        is_suited = functions.size <= _LARGEST_TO_SIMULATE and functions.dropped is None and not functions.opaque
        if not (is_suited and task.loose.any()):
            return None
        reach = np.divide(_HELD_WITHIN, np.sqrt(information), out=np.full(len(start), np.inf), where=information > 0)
        held = replace(task, lower=np.maximum(task.lower, start - reach), upper=np.minimum(task.upper, start + reach))
        x = np.clip(sequenced(task, start), held.lower, held.upper)
        if not functions.at(x).is_finite():
            return None
        x, solution = gauss_newton.opened(held, x), None
        for stage in (held, task):
            if (solution := gauss_newton.solve(stage, x, warm=True) or self.through_ipopt(stage, x)) is None:
                return None
            x = solution.x
        return solution and self.confirmed(extremes.revived(solution, start))

    def continued(self, task: Task, start: Floats) -> Solution | None:
        """The optimum next to `start`, which is that of a similar task, if the fast path reaches it."""
        if interior.goes_first(task):
            return interior.continued(task, start)
        solution = chord.solve(task, start) or _descended(task, start)
        return None if solution is None or collapsed_in(solution, start).any() else self._reined_in(solution, start)

    def resumed(self, task: Task, guesses: Floats, earlier: Floats) -> Solution | None:
        """From another period's values, for the variables with no reading. A zero there would hold a restart back."""
        own, start = slice(self.system.problem.own_count), guesses.copy()
        is_taken = (task.objective.information[own] == 0) & np.isfinite(earlier[own]) & (earlier[own] != 0)
        start[own] = np.where(is_taken, earlier[own], guesses[own])
        solution = self.continued(task, starts.prepared(task, np.clip(start, task.lower, task.upper)))
        return None if solution is None or may_be_trapped(solution) else self.confirmed(solution)

    def confirmed(self, solution: Solution) -> Solution:
        """`solution` as the chosen solver finds it. Searches take the fast path, whichever that is."""
        if self._fast or solution.solver == self._route_name:
            return solution
        return self.through_ipopt(solution.task, solution.x) or solution

    def through_ipopt(self, task: Task, start: Floats) -> Solution | None:
        functions = self.system.functions
        point = functions.at(start)
        for price in PRICES:
            scaled = Scaled(task, point)
            outcome = self._route.run(Elastic(scaled, price))
            self._status = "" if outcome.converged else outcome.status
            point = functions.at(outcome.x)
            if not point.is_finite():
                return None
            if not is_nearly_feasible(scaled, point):
                continue
            # An interior point only nears its bounds, and telling which equations are dependent takes exact closure.
            polished = gauss_newton.polish(task, outcome.x)
            fit = task.objective.chi2(outcome.x)
            if polished is not None and polished.chi2 <= fit + 1e-3 * (1 + fit):
                return replace(polished, solver=self._route_name)
            if outcome.converged and (projected := gauss_newton.project(task, outcome.x, self._route_name)):
                return projected
        return None


def _descended(task: Task, start: Floats) -> Solution | None:
    is_large = interior.suits(task)
    if task.system.functions.is_linear or (len(start) > _LARGEST_TO_SIMULATE and not is_large):
        return gauss_newton.solve(task, start, warm=True)
    plain = gauss_newton.polish(task, start)
    return plain or (interior.continued(task, start) if is_large else damped.solve(task, start))
