"""The primal-dual barrier that keeps Newton steps inside the bounds."""

import math
from typing import Any

import numpy as np

from dr_pyomo.numerics.arrays import Floats, Indices
from dr_pyomo.numerics.jit import helper, kernel
from dr_pyomo.numerics.linearisation import Task

_TOWARDS_BOUND = 0.9
_ROUNDING = float(np.finfo(float).eps)


@helper
def _distance(x: float, limit: float, sign: float) -> float:
    return max(sign * (x - limit), _ROUNDING * abs(limit) + 1e-100)


@kernel(outputs=2)
def _add(
    limits: Any, sign: float, level: float, counter: Any, pressure: Any, x: Any, gradient: Any, diagonal: Any
) -> None:
    for k in range(len(x)):
        if abs(limits[k]) < math.inf:
            nearness = 1.0 / _distance(x[k], limits[k], sign)
            gradient[k] += sign * level * (counter[k] - nearness)
            diagonal[k] += pressure[k] * nearness


@kernel(outputs=2)
def _limit(limits: Any, sign: float, level: float, x: Any, pressure: Any, change: Any) -> None:
    for k in range(len(x)):
        if abs(limits[k]) < math.inf:
            distance, away = _distance(x[k], limits[k], sign), sign * change[k]
            pressure[k] = max((level - pressure[k] * away) / distance, (1 - _TOWARDS_BOUND) * pressure[k])
            change[k] = sign * max(away, -_TOWARDS_BOUND * distance)


class Barrier:
    """At the lower bounds if `sign` is 1, and at the upper if it is -1. A pinned variable has none.

    A counter-slope makes it flat at the start, or it would push a free flow for ever.
    """

    def __init__(self, task: Task, sign: float, x: Floats, scale: Floats, level: float) -> None:
        self._limits = np.where(task.pinned, -sign * np.inf, task.lower if sign > 0 else task.upper)
        self._sign = sign
        distance = self._distances(x)
        self._counter, self._pressure = 1 / np.maximum(distance, scale), level / distance

    def _distances(self, x: Floats) -> Floats:
        return np.maximum(self._sign * (x - self._limits), _ROUNDING * np.abs(self._limits) + 1e-100)

    def copy_from(self, other: "Barrier", theirs: Indices, own: Indices) -> None:
        self._counter[own], self._pressure[own] = other._counter[theirs], other._pressure[theirs]

    def add_to(self, gradient: Floats, diagonal: Floats, x: Floats, level: float) -> None:
        _add(self._limits, self._sign, level, self._counter, self._pressure, x, gradient, diagonal)

    def limit(self, change: Floats, x: Floats, level: float) -> None:
        """Update the pressure for `change`, and cut that short of the bound."""
        _limit(self._limits, self._sign, level, x, self._pressure, change)

    def snap(self, x: Floats, scale: Floats) -> None:
        is_pressed = self._pressure * scale**2 > self._distances(x)
        x[is_pressed] = self._limits[is_pressed]
