"""How far the estimate may be from the truth, with the special care that idle streams need."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dr_pyomo.numerics.arrays import Floats, Mask
from dr_pyomo.numerics.functions import Point
from dr_pyomo.numerics.linearisation import Linearisation, Scaled
from dr_pyomo.numerics.uncertainty import Uncertainty

# In its own sigmas: a flow that cannot be told from zero, and one that is as good as gone.
_FAINT, _GONE = 2.0, 0.1
# Of its usual size: an unmetered flow that has vanished, and one that has run away.
_VANISHED, _RUNAWAY = 1e-3, 100.0
# The factor by which a sigma is then too small.
_MISJUDGED = 2.0
_FAR_VAGUER = 10.0


class Spread:
    """The first-order covariance of all variables. Bounds and inequalities take no part in it."""

    def __init__(self, scaled: Scaled, at_hand: Linearisation | None = None) -> None:
        task = scaled.task
        self._doubt: Any = None
        self.pinned = pinned = task.pinned
        if at_hand is None or not np.array_equal(at_hand.held, pinned):
            at_hand = Linearisation(scaled, pinned)
        self.uncertainty = Uncertainty(at_hand)
        if np.count_nonzero(void := self._void_rows()):
            self.uncertainty = self._at(task.system.functions.without_rows(scaled.point, void))

    @property
    def scaled(self) -> Scaled:
        return self.uncertainty.linearisation.scaled

    def _at(self, point: Point) -> Uncertainty:
        return Uncertainty(Linearisation(Scaled(self.scaled.task, point), self.pinned))

    def _void_rows(self) -> Mask:
        """Balances of idle streams alone. At any flow above zero each would be spent on an unknown composition or
        temperature; at zero it would wrongly prove the flow exact.
        """
        point, f = self.scaled.point, self.scaled.task.system.functions
        if not np.count_nonzero(idle := point.magnitude == 0):
            return idle
        dropped_out = (point.jacobian == 0) & self.uncertainty.unobservable[f.columns]
        return idle & (np.bincount(f.rows[dropped_out], minlength=f.count) > 0)

    @cached_property
    def _if_idle(self) -> Uncertainty | None:
        """The statistics with every faint flow at zero, if there is one.

        Dividing by a flow of 0.01 ± 1 gives a temperature and a sigma, and neither means anything.
        """
        task, x = self.scaled.task, self.scaled.point.x
        functions, measured = task.system.functions, task.objective.information > 0
        if functions.is_linear or measured.all():
            return None
        first, sigma = self.uncertainty, np.sqrt(self.uncertainty.variance)
        faint = functions.nonlinear_variables & (task.lower == 0) & (x < _FAINT * sigma) & ~first.unobservable
        if not (metered := faint & measured).any():
            return None
        # An unmetered flow counts if it would go to zero along with those.
        left = x - first.covariance_with(np.divide(x, first.variance, out=np.zeros(len(x)), where=metered))
        if not x[faint := metered | (faint & (np.minimum(x, left) < _GONE * sigma))].any():
            return None
        point = functions.at(np.where(faint, 0.0, x))
        return self._at(point) if point.is_finite() else None

    def _with_composition_free(self, flows: Mask) -> Uncertainty:
        """The statistics just above zero `flows`, where what they carry takes part in the balances again."""
        task, point, f = self.scaled.task, self.scaled.point, self.scaled.task.system.functions
        slopes = f.at(np.where(flows, task.typical, point.x)).jacobian
        returns = (point.jacobian == 0) & self.uncertainty.unobservable[f.columns] & np.isfinite(slopes)
        if not slopes[returns].any():
            return self.uncertainty
        return self._at(point._replace(jacobian=np.where(returns, slopes, point.jacobian)))

    @cached_property
    def _reported(self) -> Uncertainty:
        """At zero, an unmetered stream of unknown composition can seem pinned down by the component balances.

        At any other flow its composition would absorb them.
        """
        task, first = self.scaled.task, self.uncertainty
        stopped = task.open_ended & (self.scaled.point.x == 0)
        if not np.count_nonzero(stopped) or not (stopped := stopped & ~first.unobservable).any():
            return first
        running = self._with_composition_free(stopped)
        misjudged = stopped & (running.unobservable | (running.variance > _MISJUDGED**2 * first.variance))
        if not misjudged.any():
            return first
        return running if (misjudged == stopped).all() else self._with_composition_free(misjudged)

    def _without_products_of(self, variables: Mask) -> Mask:
        """What is unobservable, or next to it, without the nonlinear equations that hold any of `variables`."""
        task, point, f = self.scaled.task, self.scaled.point, self.scaled.task.system.functions
        without = self._at(f.without_rows(point, f.nonlinear_rows & f.rows_holding(variables)))
        size = np.maximum(np.abs(point.x), task.typical)
        is_vague = without.variance > np.maximum(_FAR_VAGUER**2 * self.uncertainty.variance, (size / _FAR_VAGUER) ** 2)
        return without.unobservable | (is_vague & (task.objective.information == 0))

    def _left_open_at_extremes(self) -> Mask | bool:
        """A flow of nothing, or one without end, closes a balance however its analysers disagree.

        So it fits best, and makes itself or its neighbours look exact. Only a linear equation proves such a zero.
        """
        task, x = self.scaled.task, self.scaled.point.x
        if not np.count_nonzero(unlimited := task.open_ended):
            return False
        variance, unknown, least = self.uncertainty.variance, self.uncertainty.unobservable, _VANISHED * task.typical
        extreme = unlimited & (x > _RUNAWAY * task.typical) & (unknown | (variance > x**2))
        # An unknown flow that stands at a trickle or less passes no doubt on to its neighbours.
        extreme |= unlimited & unknown & (x < least)
        vanished = unlimited & ~unknown & (variance < least**2) & (x < 3 * np.sqrt(variance) + _VANISHED * least)
        if vanished.any():
            left_open = self._without_products_of(vanished)
            if np.array_equal(extreme := extreme | (vanished & left_open), vanished):
                return left_open
        return bool(extreme.any()) and self._without_products_of(extreme)

    @cached_property
    def unobservable(self) -> Mask:
        unobservable = self.uncertainty.unobservable | self._reported.unobservable | self._left_open_at_extremes()
        return unobservable if self._if_idle is None else unobservable | self._if_idle.unobservable

    def widened(self, doubt: sp.csc_array | Floats) -> "Spread":
        """With `doubt @ doubt.T` added to the covariance."""
        wider = copy.copy(self)
        wider._doubt = doubt if self._doubt is None else sp.hstack([self._doubt, doubt], format="csc")
        return wider

    def covering(self, misses: Floats) -> "Spread":
        """Widened just so far that no variable's variance is less than its row of `misses`, squared and summed."""
        needed = np.square(misses).sum(axis=1)
        lacking = np.divide(needed - self.variance, needed, out=np.zeros(len(needed)), where=needed > self.variance)
        return self.widened(sp.csc_array(misses * np.sqrt(lacking)[:, None])) if lacking.any() else self

    @property
    def variance(self) -> Floats:
        return self._reported.variance + (0.0 if self._doubt is None else (self._doubt**2).sum(axis=1))

    def variance_of(self, gradient: Floats) -> float:
        """The variance of `gradient' x`, or NaN if that is unobservable."""
        if (self.unobservable & ~self._reported.unobservable)[gradient != 0].any():
            return np.nan
        added = 0.0 if self._doubt is None else float(np.square(gradient @ self._doubt).sum())
        return self._reported.variance_of(gradient) + added

    def covariance_with(self, gradient: Floats) -> Floats:
        added = 0.0 if self._doubt is None else self._doubt @ (gradient @ self._doubt)
        return self._reported.covariance_with(gradient) + added
