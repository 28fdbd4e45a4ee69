"""Strategies that remove the worst reading and solve again, until none is bad enough."""

from collections.abc import Callable

import numpy as np

from dr_pyomo.estimation.faults.diagnosis import Diagnosis
from dr_pyomo.estimation.faults.influence import Influence
from dr_pyomo.estimation.faults.local_search import Neighbourhood
from dr_pyomo.estimation.fit import Fit, critical_value
from dr_pyomo.estimation.outcome import Outcome
from dr_pyomo.estimation.period import Period
from dr_pyomo.numerics.arrays import Floats

_MOST_SIGMAS = 3.0


def serial_elimination(period: Period) -> Outcome:
    """By the measurement test, at a family-wise level of 5%."""
    return _eliminate(period, lambda fit: fit.bias_tests / critical_value(int(fit.redundant.sum())))


def three_sigma(period: Period) -> Outcome:
    """By the adjustment over the sensor's own sigma."""
    snapshot = period.snapshot
    return _eliminate(
        period, lambda fit: fit.redundant * np.abs(snapshot.errors(fit.solution.x)) / snapshot.sigma / _MOST_SIGMAS
    )


def _eliminate(period: Period, share_of_limit: Callable[[Fit], Floats]) -> Outcome:
    fit = before = period.least_squares
    faults: list[int] = []
    while (shares := share_of_limit(fit)).max(initial=0.0) > 1:
        # Equal tests go to the sensor listed first, whatever the rounding. Its twins join it in the finding.
        faults = sorted([*faults, int(np.argmax(shares > shares.max() * (1 - 1e-6)))])
        before, fit = fit, period.fit(period.trust_without(faults), fit.solution.x)
    if not faults:
        return Outcome.of_least_squares(fit)
    influence = Influence.at(period, fit.solution.x, period.biases(fit, faults))
    if not influence.diagonal[faults].all():
        held = before.solution.binding | period.least_squares.solution.binding
        influence = Influence.at(period, period.least_squares.solution.x, np.zeros(period.candidate_count), held)
    influence.hasten()
    diagnosis = Diagnosis(influence, Neighbourhood(influence, faults).contests(), twins_only=True)
    return diagnosis.outcome(period, fit, period.least_squares.global_test)
