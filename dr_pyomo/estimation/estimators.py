"""The estimators, by name."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from dr_pyomo.errors import located, require_choice
from dr_pyomo.estimation import losses, robust
from dr_pyomo.estimation.faults.classical import serial_elimination, three_sigma
from dr_pyomo.estimation.faults.search import FaultSearch
from dr_pyomo.estimation.losses import Loss
from dr_pyomo.estimation.outcome import Outcome
from dr_pyomo.estimation.period import Period

Strategy = Callable[[Period], Outcome]


def _auto(period: Period) -> Outcome:
    return FaultSearch(period).outcome()


def _least_squares(period: Period) -> Outcome:
    return Outcome.of_least_squares(period.least_squares)


def snake_case(kind: type) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", kind.__name__).lower()


_STRATEGIES: dict[str, Strategy] = {
    "auto": _auto,
    "wls": _least_squares,
    "serial_elimination": serial_elimination,
    "three_sigma": three_sigma,
}
LOSSES: dict[str, type[Loss]] = {
    snake_case(loss): loss
    for loss in (
        losses.ContaminatedNormal, losses.Fair, losses.Cauchy, losses.Logistic, losses.Huber,
        losses.Hampel, losses.Welsch, losses.Tukey, losses.NewTarget, losses.Alarm,
    )
}  # fmt: skip


def name_of(estimator: str | Loss) -> str:
    """Refuses what is no estimator."""
    if isinstance(estimator, Loss):
        return snake_case(type(estimator))
    require_choice(estimator, [*_STRATEGIES, *LOSSES], "estimator")
    return estimator


def strategy_for(estimator: str | Loss, tags: Sequence[str]) -> Strategy:
    if isinstance(estimator, str) and estimator in _STRATEGIES:
        return _STRATEGIES[estimator]
    loss = LOSSES[estimator]() if isinstance(estimator, str) else estimator
    with located("estimator"):
        return partial(robust.minimise, loss.for_sensors(tags))
