"""IPOPT as CasADi's wheels ship it, on the scaled problem with elastic equations.

Each equation gains two non-negative slacks at a steep price. They stay at zero if the equations can hold, but they
let IPOPT accept dependent equations, and they show which equations conflict if the equations cannot.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from dr_pyomo.numerics.arrays import Floats
from dr_pyomo.numerics.functions import sparse_symbolic
from dr_pyomo.numerics.linearisation import Scaled, System

NAME = "ipopt"

# Stops the barrier from pushing an unobservable variable away from its only bound for ever.
_ANCHOR = 1e-12
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "max_iter": 500,
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    # IPOPT would otherwise obey any ipopt.opt in the working directory.
    "option_file_name": "",
}


class Outcome(NamedTuple):
    x: Floats
    multipliers: Floats
    bound_multipliers: Floats
    converged: bool
    status: str


class Ipopt:
    """Set up once for a system. The scaling and the readings are parameters."""

    def __init__(self, system: System) -> None:
        f = system.functions
        n, m, (one, other) = f.size, f.count, system.layout.coupled
        unknowns = ca.MX.sym("unknowns", n + 2 * m)
        sizes = [n, n, n, n, len(one), m, 1]
        parameters = ca.MX.sym("parameters", sum(sizes))
        z, surplus, shortfall = ca.vertsplit(unknowns, [0, n, n + m, n + 2 * m])
        centre, scale, slope, weight, coupling, row_scale, price = ca.vertsplit(
            parameters, np.cumsum([0, *sizes]).tolist()
        )

        def picked(vector: Any, positions: Any) -> Any:
            return ca.vec(vector[positions.tolist()]) if len(positions) else ca.MX(0, 1)

        x = centre + scale * z
        residual, entries = f.symbolic(x)
        rows = residual / row_scale - surplus + shortfall
        cross = ca.dot(coupling * ca.DM(np.where(one == other, 0.5, 1.0)), picked(z, one) * picked(z, other))
        cost = ca.dot(z, slope + weight * z / 2) + cross + price * ca.sum1(ca.vertcat(0, surplus, shortfall))

        each_row, each_variable = np.arange(m), np.arange(n)
        jacobian = sparse_symbolic(
            np.concatenate([f.rows, each_row, each_row]),
            np.concatenate([f.columns, n + each_row, n + m + each_row]),
            ca.vertcat(entries * picked(scale, f.columns) / picked(row_scale, f.rows), -ca.DM.ones(m), ca.DM.ones(m)),
            (m, n + 2 * m),
        )
        cost_factor, multipliers = ca.MX.sym("cost_factor"), ca.MX.sym("multipliers", m)
        first, second, curvature = f.symbolic_hessian(x, multipliers / row_scale)
        curvature = curvature * picked(scale, first) * picked(scale, second)
        first, second = np.concatenate([first, each_variable, one]), np.concatenate([second, each_variable, other])
        hessian = sparse_symbolic(
            np.minimum(first, second),
            np.maximum(first, second),
            ca.vertcat(curvature, cost_factor * weight, cost_factor * coupling),
            (n + 2 * m, n + 2 * m),
        )
        options = {
            "jac_g": ca.Function("jac_g", [unknowns, parameters], [rows, jacobian]),
            "hess_lag": ca.Function("hess_lag", [unknowns, parameters, cost_factor, multipliers], [hessian]),
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "ipopt": _OPTIONS,
        }
        self._solver = ca.nlpsol("reconcile", "ipopt", {"x": unknowns, "p": parameters, "f": cost, "g": rows}, options)

    def run(self, scaled: Scaled, price: float, fit: float = 1.0) -> Outcome:
        """Minimise `fit` times half the sum of squares, plus `price` times the equations' violation."""
        task, x, scale = scaled.task, scaled.point.x, scaled.scale
        objective = task.objective
        residual = scaled.point.residual / scaled.row_scale
        slacks = np.concatenate([np.maximum(residual, 0), np.maximum(-residual, 0)])
        parameters = [
            x,
            scale,
            fit * scale * objective.gradient(x),
            fit * scaled.weight + _ANCHOR,
            fit * objective.scaled_coupling(scale),
            scaled.row_scale,
            np.array([price]),
        ]
        found = self._solver(
            x0=np.concatenate([np.zeros(len(x)), slacks]),
            p=np.concatenate(parameters),
            lbx=np.concatenate([(task.lower - x) / scale, np.zeros(len(slacks))]),
            ubx=np.concatenate([(task.upper - x) / scale, np.full(len(slacks), np.inf)]),
            lbg=0,
            ubg=0,
        )
        z, multipliers, bound_multipliers = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        status = self._solver.stats()["return_status"]
        converged = status in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
        reached = np.clip(x + scale * z[: len(x)], task.lower, task.upper)
        return Outcome(reached, multipliers, bound_multipliers[: len(x)], converged, status)
