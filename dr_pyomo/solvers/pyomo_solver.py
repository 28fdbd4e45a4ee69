"""The bundled IPOPT behind the interface of Pyomo's solvers."""

import io
import logging
import re
import sys
import time
from collections.abc import Mapping
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
from pyomo.common.collections import Bunch
from pyomo.common.tee import TeeStream
from pyomo.core.base.block import Block
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.environ import Suffix
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from dr_pyomo.errors import require_choice, require_number
from dr_pyomo.numerics.compiler import require_model
from dr_pyomo.outputs import write_text
from dr_pyomo.solvers.ipopt import checked_options, require_accepted, trial
from dr_pyomo.solvers.minlp import Options
from dr_pyomo.solvers.program import Answer, Program

# Pyomo's own logger, which is where its users look, and what they silence.
_LOG = logging.getLogger("pyomo.solvers")
_ENDINGS = {
    "Solve_Succeeded": ("ok", "optimal"),
    "Solved_To_Acceptable_Level": ("ok", "optimal"),
    "Feasible_Point_Found": ("ok", "optimal"),  # only a square problem ends so
    "Infeasible_Problem_Detected": ("warning", "infeasible"),
    "Diverging_Iterates": ("warning", "unbounded"),
    "Search_Direction_Becomes_Too_Small": ("warning", "minStepLength"),
    "Maximum_Iterations_Exceeded": ("warning", "maxIterations"),
    "Maximum_CpuTime_Exceeded": ("warning", "maxTimeLimit"),
    "Maximum_WallTime_Exceeded": ("warning", "maxTimeLimit"),
    "User_Requested_Stop": ("aborted", "userInterrupt"),
    "Restoration_Failed": ("error", "solverFailure"),
    "Error_In_Step_Computation": ("error", "solverFailure"),
    "Invalid_Number_Detected": ("error", "solverFailure"),
    "Not_Enough_Degrees_Of_Freedom": ("error", "invalidProblem"),
    "Invalid_Problem_Definition": ("error", "invalidProblem"),
    "Insufficient_Memory": ("error", "resourceInterrupt"),
}
_OTHER_ENDING = ("error", "internalSolverError")
# These concern the files that a separate program needs. There are none, so scripts may go on passing them.
_ABOUT_FILES = ("keepfiles", "symbolic_solver_labels", "export_nonlinear_variables", "report_timing")


@cache
def _version() -> tuple[int, ...]:
    """CasADi tells it only in IPOPT's log."""
    found = re.search(r"Ipopt version (\d+)\.(\d+)\.(\d+)", trial({"print_level": 5}) or "")
    return tuple(map(int, found.groups())) if found else ()


class PyomoIpopt:
    """Solves a Pyomo model or block with continuous variables, for its objective if it has one."""

    def __init__(self, name: str, options: Options | None = None, writer_config: Options | None = None) -> None:
        self.name = name
        self.options = Bunch(**checked_options(options))
        # IDAES's initializers write here. Of its keys only scale_model has a meaning without an NL file.
        self.config = Bunch(writer_config=Bunch(**(writer_config or {})))

    def __enter__(self) -> "PyomoIpopt":
        return self

    def __exit__(self, *raised: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return bool(ca.has_nlpsol("ipopt"))

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False

    def version(self) -> tuple[int, ...]:
        """IPOPT's."""
        return _version()

    def solve(
        self,
        model: Any,
        *,
        options: Options | None = None,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | Path | None = None,
        **others: Any,
    ) -> Any:
        """Start from the model's values, and give Pyomo's SolverResults.

        Args:
            options: IPOPT's, for this solve, on top of the attribute `options`.
            tee: Print IPOPT's log.
            load_solutions: Write the last point into the model, unless the status is an error.
            timelimit: In seconds.
            logfile: Where to keep IPOPT's log.
        """
        for key in others:
            require_choice(key, ["options", "tee", "load_solutions", "timelimit", "logfile", *_ABOUT_FILES], "argument")
        if not (isinstance(model, Block) and model.is_constructed()):
            require_model(model)
        began, stated = time.perf_counter(), self._options(options, timelimit)
        program = Program(model, self.config.writer_config.get("scale_model", True))
        log = io.StringIO()
        if tee:
            with TeeStream(log, sys.stdout) as both, redirect_stdout(both.STDOUT):
                answer = program.solve(stated)
        else:
            with redirect_stdout(log):
                answer = program.solve(stated if logfile else {**stated, "print_level": 0})
        if logfile:
            write_text(log.getvalue(), str(logfile))

        results = self._results(model, program, answer)
        results.solver.time = time.perf_counter() - began
        if results.solver.status != SolverStatus.ok and load_solutions:
            _LOG.warning("%s did not solve %s. %s", self.name, model.name, results.solver.message)
        if results.solver.status in (SolverStatus.ok, SolverStatus.warning):
            if load_solutions:
                _load(model, program, answer)
            else:
                _attach(results, program, answer)
        return results

    def _options(self, given: Options | None, timelimit: float | None) -> Options:
        options = checked_options(self.options) | checked_options(given)
        if timelimit is not None:
            options["max_wall_time"] = require_number(timelimit, "timelimit", above=0)
        # The first is an option of the ipopt program alone. The scaling factors are applied before IPOPT sees anything.
        options.pop("halt_on_ampl_error", None)
        if options.get("nlp_scaling_method") == "user-scaling":
            options["nlp_scaling_method"] = "none"
        require_accepted(options)
        return options

    def _results(self, model: Any, program: Program, answer: Answer) -> Any:
        results = SolverResults()
        status, condition = _ENDINGS.get(answer.status, _OTHER_ENDING)
        solver, problem = results.solver, results.problem
        solver.name, solver.iterations = self.name, answer.iterations
        solver.status, solver.termination_condition = SolverStatus(status), TerminationCondition(condition)
        solver.message = ": ".join(filter(None, [answer.status.replace("_", " ").capitalize(), answer.detail])) + "."
        problem.name = model.name
        problem.number_of_variables, problem.number_of_constraints = len(program.variables), len(answer.duals)
        problem.number_of_objectives = int(program.objective is not None)
        if program.objective is not None:
            problem.sense = program.objective.sense
            if status == "ok":
                setattr(
                    problem, "upper_bound" if program.objective.is_minimizing() else "lower_bound", answer.objective
                )
        return results


def _bound_duals(program: Program, answer: Answer) -> Mapping[str, list[float]]:
    """Under the names of the ipopt program's suffixes."""
    sense = 1 if program.objective is None or program.objective.is_minimizing() else -1
    is_lower = sense * answer.bound_duals > 0
    return {
        "ipopt_zL_out": (answer.bound_duals * is_lower).tolist(),
        "ipopt_zU_out": (answer.bound_duals * ~is_lower).tolist(),
    }


def _load(model: Any, program: Program, answer: Answer) -> None:
    """Directly, since a block has no `solutions` to load through."""
    StaleFlagManager.mark_all_as_stale()
    for variable, value in zip(program.variables, answer.x.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    offered = {name: zip(program.variables, z, strict=True) for name, z in _bound_duals(program, answer).items()}
    offered["dual"] = zip(program.constraints, answer.duals.tolist(), strict=False)
    for name, pairs in offered.items():
        suffix = None if model.is_indexed() else model.component(name)
        if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled():
            suffix.clear_all_values()
            suffix.update(pairs)


def _attach(results: Any, program: Program, answer: Answer) -> None:
    """In the form that `model.solutions.load_from(results)` reads."""
    solution, symbols, bound_duals = Solution(), SymbolMap(), _bound_duals(program, answer)
    solution.status = SolutionStatus.optimal if results.solver.status == SolverStatus.ok else SolutionStatus.other
    for number, (variable, value) in enumerate(zip(program.variables, answer.x.tolist(), strict=True)):
        symbols.addSymbol(variable, f"v{number}")
        solution.variable[f"v{number}"] = {"Value": value} | {name: z[number] for name, z in bound_duals.items()}
    for number, (constraint, dual) in enumerate(zip(program.constraints, answer.duals.tolist(), strict=False)):
        symbols.addSymbol(constraint, f"c{number}")
        solution.constraint[f"c{number}"] = {"Dual": dual}
    results.solution.insert(solution)
    results._smap = symbols
