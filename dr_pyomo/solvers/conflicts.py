"""Why a problem has no solution, in the model's own names."""

import numpy as np

from dr_pyomo.errors import SolveError, listed
from dr_pyomo.numerics.arrays import Floats
from dr_pyomo.numerics.linearisation import Scaled, Task
from dr_pyomo.solvers.ipopt import Ipopt

# The price of a violation and the weight of the readings. A trace of the readings steadies a degenerate search.
_ATTEMPTS = ((1.0, 0.0), (1e3, 1e-4), (1e8, 1.0))
_VIOLATED = 1e-7
_INVOLVED = 1e-5
_MOST_NAMED = 12


def undefined_at_start(task: Task, start: Floats) -> SolveError:
    point, names = task.system.functions.at(start), task.system.problem.row_names
    rows = np.flatnonzero(~(point.magnitude < 1e150))
    return SolveError(
        f"{listed(names[row] for row in rows) or 'the model'} cannot be evaluated at the readings and starting values. "
        "Look for a logarithm or root of a negative number, a division by zero or an overflow, "
        "and give the variables in it bounds or starting values."
    )


def contradiction(ipopt: Ipopt, task: Task, start: Floats) -> SolveError | None:
    """Name the equations and bounds that cannot hold together: those with a multiplier at the least violation."""
    problem = task.system.problem
    for price, fit in _ATTEMPTS:
        scaled = Scaled(task, problem.functions.at(start))
        outcome = ipopt.run(scaled, price, fit)
        if outcome.converged:
            break
        start = outcome.x if problem.functions.at(outcome.x).is_finite() else start
    residual = np.abs(problem.functions.at(outcome.x).residual) / scaled.row_scale
    if not outcome.converged or not (residual > _VIOLATED).any():
        return None
    rows = np.flatnonzero(np.abs(outcome.multipliers) > _INVOLVED * price)
    culprits = [f'"{problem.row_names[row]}"' for row in rows]
    for column in np.flatnonzero(np.abs(outcome.bound_multipliers[: problem.own_count]) > _INVOLVED * price):
        at_upper = outcome.bound_multipliers[column] > 0
        limit = f"<= {task.upper[column]:g}" if at_upper else f">= {task.lower[column]:g}"
        culprits.append(f"the bound {problem.names[column]} {limit}")
    remedy = "Correct or remove one of them, or check the constants that they use."
    if problem.functions.nonlinear_rows[rows].any():
        remedy += " If they are right, give their unmeasured variables starting values."
    together = " together" if len(culprits) > 1 else ""
    return SolveError(f"the model contradicts itself: {listed(culprits, _MOST_NAMED)} cannot hold{together}. {remedy}")
