"""A wild reading can take a nonlinear fit to a regime where nothing checks it, and others get the blame.

No linearisation shows that, so the sets of faults proposed here must be solved in full.
"""

import numpy as np

from dr_pyomo.estimation.faults.influence import LARGEST_DENSE
from dr_pyomo.estimation.fit import Fit
from dr_pyomo.estimation.period import Period
from dr_pyomo.solvers.doubts import impossible_readings

MOST_TRIED = 8

_BENDING_TEST = 10.0


def may_be_bent(period: Period, fit: Fit) -> bool:
    """Whether `fit` is that far off, in a plant small enough for many solves."""
    if period.plant.problem.functions.is_linear or fit.largest_test < _BENDING_TEST:
        return False
    return bool(fit.redundant.sum() <= LARGEST_DENSE)


def impossible_sensors(period: Period) -> tuple[int, ...]:
    return tuple(np.flatnonzero(impossible_readings(period.task)).tolist())


def hidden_sensors(period: Period, fit: Fit) -> list[int]:
    """Sensors that `fit` uses and hardly checks but by a bound, those least like their kin first."""
    objective, detectability = fit.solution.task.objective, fit.spread.uncertainty.detectability
    hidden = np.flatnonzero((objective.precision > 0) & (detectability < 1e-3 * objective.precision))
    usual = period.driver.guesser.usual_values(period.task.objective.mean_readings)
    ratio = period.snapshot.values[hidden] / usual[objective.layout.columns[hidden]]
    oddness = np.abs(np.log(np.abs(ratio) + 1e-300))
    return hidden[np.argsort(-oddness, kind="stable")][:MOST_TRIED].tolist()


def likeliest_sensors(period: Period, fit: Fit) -> list[int]:
    """Those with the largest tests, and the hidden ones."""
    largest = np.argsort(-fit.bias_tests.round(6), kind="stable")[:MOST_TRIED]
    return sorted({*largest[fit.bias_tests[largest] > 0].tolist(), *hidden_sensors(period, fit)})
