"""What a configuration of the switches costs, in half units of chi-square.

Each reading costs `min(error**2 / 2, fault_cost)`. A meter on a stopped flow has its whole reading as its error.
"""

import math
import time
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dr_pyomo.estimation.faults.beam import Faults
from dr_pyomo.estimation.faults.influence import Influence
from dr_pyomo.estimation.faults.regimes import may_be_bent
from dr_pyomo.estimation.faults.search import FaultSearch
from dr_pyomo.estimation.fit import Fit
from dr_pyomo.estimation.period import Period
from dr_pyomo.estimation.switching.board import Switchboard
from dr_pyomo.numerics.arrays import Floats, Mask
from dr_pyomo.solvers.driver import Driver

# An error of 4 sigma.
FAULT_COST = 8.0
# A flow within 3 sigma of zero does not repay this, so its unit is off.
RUNNING_COST = 4.5
# About what a sensor costs while it runs, so that stopping a unit is no way to be rid of its noise.
BLANK_COST = 0.5

_TRIED_FAULTS = 3


class Trial(NamedTuple):
    """A configuration with its cheapest faults. Without a solution, it has no fit and an infinite cost."""

    cost: float
    off: Mask
    faults: Faults
    fit: Fit | None


class Costs:
    def __init__(self, board: Switchboard, driver: Driver, robust: bool, deadline: float = math.inf) -> None:
        self.board, self._driver, self.deadline = board, driver, deadline
        self._periods: dict[bytes, Period] = {}
        self.fault_cost = FAULT_COST if robust else math.inf
        self.idle_costs = np.minimum((board.snapshot.values / board.idle_sigma) ** 2 / 2, self.fault_cost)

    @cached_property
    def stops(self) -> Mask:
        """For each undecided switch, the switches that are off when it is."""
        board = self.board
        alone = np.eye(len(board.switches), dtype=bool)
        return np.array([board.effective(board.known_off | row) if row @ board.undecided else row for row in alone])

    @cached_property
    def switch_costs(self) -> tuple[Floats, Floats]:
        """Of each being on, and off. Switches that stop each other share one running cost."""
        board = self.board
        prior = np.array([switch.setting.prior for switch in board.switches])
        running = RUNNING_COST / (self.stops & self.stops.T).sum(axis=1)
        overruled = board.known_on & ~board.effective(board.known_off)
        return board.undecided * (running - np.log(prior)), FAULT_COST * overruled - board.undecided * np.log1p(-prior)

    def before_fitting(self, off: Mask) -> float:
        """The cost of the switches and of the stopped sensors."""
        stoppage, (on_costs, off_costs) = self.board.stoppage(off), self.switch_costs
        zero, blank = self.board.idle_sensors(stoppage)
        switches = np.where(stoppage.switches_off, off_costs, on_costs).sum()
        return float(switches + self.idle_costs[zero].sum() + BLANK_COST * blank.sum())

    def period(self, off: Mask) -> Period:
        if (key := off.tobytes()) not in self._periods:
            plant, snapshot = self.board.configured(off)
            self._periods[key] = Period(plant, self._driver, snapshot)
        return self._periods[key]

    def trial(self, off: Mask, likely: Faults | None = None, most: float = math.inf, noise: float = 0.0) -> Trial:
        """Starts from the `likely` faults. It gives up on costing under `most`, of which `noise` goes to any fit."""
        if self.board.stoppage(off).is_impossible:
            return Trial(math.inf, off, (), None)
        fixed = self.before_fitting(off)
        fitting = _Fitting(self.period(off), self.fault_cost, self.deadline)
        faults = fitting.cheapest(likely, most - fixed, noise) if math.isfinite(self.fault_cost) else ()
        return Trial(fixed + fitting.cost(faults), off, faults, fitting.fits.get(faults))


class _Fitting:
    """The faults to allow for in one configuration, by adding, dropping and exchanging them."""

    def __init__(self, period: Period, fault_cost: float, deadline: float) -> None:
        self._period, self._fault_cost, self._deadline = period, fault_cost, deadline
        self.fits: dict[Faults, Fit | None] = {}

    def cost(self, faults: Faults) -> float:
        if faults not in self.fits:
            if self.fits and time.monotonic() > self._deadline:
                return math.inf
            near = next((fit.solution.x for fit in reversed(self.fits.values()) if fit), None)
            self.fits[faults] = self._period.fit_without(faults, near)
        fit = self.fits[faults]
        return math.inf if fit is None else fit.solution.chi2 / 2 + (len(faults) and self._fault_cost * len(faults))

    def _with_another(self, faults: Faults, count: int) -> Iterator[Faults]:
        if math.isfinite(self.cost(faults)) and (fit := self.fits[faults]):
            tests = self._tests(fit, faults)
            for candidate in np.argsort(-tests.round(6), kind="stable")[:count].tolist():
                # Half of the gain that pays for a fault: two faults can mask each other.
                if tests[candidate] ** 2 > self._fault_cost:
                    yield tuple(sorted((*faults, candidate)))

    def _tests(self, fit: Fit, faults: Faults) -> Floats:
        """Of each sensor, and then of each possible leak."""
        period = self._period
        if not period.plant.leaks:
            return fit.bias_tests
        influence = Influence.at(period, fit.solution.x, period.biases(fit, faults))
        leaks = np.where(influence.diagonal > 0, -influence.remaining_pull, 0.0)[period.sensor_count :]
        return np.append(fit.bias_tests, np.maximum(leaks, 0.0))

    def _start(self, likely: Faults | None) -> Faults:
        period = self._period
        if likely is None:
            self.cost(())
            fit = self.fits[()]
            likely = ()
            if (fit is None or may_be_bent(period, fit)) and time.monotonic() < self._deadline:
                search = FaultSearch(period)
                # Its own fit, as one continued from the bent fit may stay trapped.
                if likely := search.faults:
                    self.fits[likely] = search.fit
        return tuple(fault for fault in likely if fault >= period.sensor_count or period.snapshot.usable[fault])

    def cheapest(self, likely: Faults | None, most: float, noise: float) -> Faults:
        best = self._descend(start := self._start(likely), most, noise)
        if start and len(best) > 1:
            # Faults that suited another configuration can keep out a single one that suits this.
            best = min(best, self._descend((), min(most, self.cost(best)), noise), key=self.cost)
        return best

    def _descend(self, best: Faults, most: float, noise: float) -> Faults:
        while True:
            self.cost(best)
            allowed = (min(most, self.cost(best)) - noise) / self._fault_cost
            grown = list(self._with_another(best, _TRIED_FAULTS)) if len(best) + 1 < allowed else []
            if min(map(self.cost, grown), default=math.inf) < self.cost(best):
                best = min(grown, key=self.cost)
                continue
            trials = [best]
            if len(best) + 2 < allowed:
                trials += [pair for faults in grown for pair in self._with_another(faults, 1)]
            for fewer in (best[:place] + best[place + 1 :] for place in range(len(best))):
                trials += [fewer, *self._with_another(fewer, _TRIED_FAULTS)]
            if (found := min(trials, key=lambda faults: round(self.cost(faults), 6))) == best:
                return best
            best = found
