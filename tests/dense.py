"""An independent reference: Pyomo's own derivatives and a dense SVD."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.visitor import identify_variables
from scipy.linalg import null_space


def central_difference(expression, variable):
    value, ends = variable.value, []
    for factor in (1 + 1e-6, 1 - 1e-6, 1):
        variable.value = value * factor
        ends.append(pyo.value(expression))
    return (ends[0] - ends[1]) / (2e-6 * value)


def jacobian(model):
    """The names of the free variables, and the equations' Jacobian at their current values."""
    variables = [v for v in model.component_data_objects(pyo.Var) if not v.fixed]
    column = {id(v): number for number, v in enumerate(variables)}
    rows = []
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        if not constraint.equality:
            continue
        row, present = np.zeros(len(variables)), list(identify_variables(constraint.body, include_fixed=False))
        try:
            slopes = differentiate(constraint.body, wrt_list=present)
        except DifferentiationException:
            slopes = [central_difference(constraint.body, v) for v in present]
        row[[column[id(v)] for v in present]] = slopes
        rows.append(row)
    return [v.name for v in variables], np.array(rows).reshape(-1, len(variables))


def solved_state(model, result):
    """Load the solver's whole point, with the arbitrary values of the unobservable variables."""
    for name, value in zip(result._plant.problem.names, result._outcome.solution.x, strict=True):
        if (variable := model.find_component(name)) is not None:
            variable.set_value(float(value), skip_validation=True)


def reference(model, sensors, readings, correlations=(), size=None):
    """Linearised statistics at the model's current values, and the step that would still improve the fit."""
    names, matrix = jacobian(model)
    x = np.array([model.find_component(name).value for name in names])
    scale = np.array([size[name] for name in names]) if size else np.maximum(np.abs(x), 1e-3)
    matrix = matrix * scale
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    free = scale[:, None] * null_space(matrix / np.where(norms > 0, norms, 1), rcond=1e-9)

    used = [s for s in sensors if np.isfinite(readings.get(s.tag, np.nan))]
    tags, sigma = [s.tag for s in used], np.array([s.sigma for s in used])
    correlation = np.eye(len(used))
    for one, other, coefficient in correlations:
        if one in tags and other in tags:
            correlation[tags.index(one), tags.index(other)] = correlation[tags.index(other), tags.index(one)] = (
                coefficient
            )
    whiten = np.linalg.inv(np.linalg.cholesky(correlation * np.outer(sigma, sigma)))
    picks = [names.index(s.variable) for s in used]
    left, values, right = np.linalg.svd(whiten @ free[picks])
    rank = int((values > 1e-9 * values.max(initial=1)).sum())
    root = free @ right[:rank].T / values[:rank]
    unobservable = np.linalg.norm(free @ right[rank:].T, axis=1) > 1e-7 * scale
    errors = whiten @ (np.array([readings[tag] for tag in tags]) - x[picks])
    checks = np.linalg.norm(whiten.T @ left[:, rank:], axis=1) * sigma
    return SimpleNamespace(
        names=names,
        covariance=root @ root.T,
        sigma=np.where(unobservable, np.nan, np.linalg.norm(root, axis=1)),
        unobservable=unobservable,
        dof=len(used) - rank,
        chi2=errors @ errors,
        step_in_sigmas=np.linalg.norm(left[:, :rank].T @ errors),
        redundancy=dict(zip(tags, checks, strict=True)),
        gray=bool(((values > 1e-12 * values.max(initial=1)) & (values < 1e-5 * values.max(initial=1))).any()),
    )
