"""The default search over switches: from what each unit's own meters say, by changes of one or two switches."""

import math
import time
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np

from dr_pyomo.estimation.faults.beam import Faults
from dr_pyomo.estimation.fit import Fit
from dr_pyomo.estimation.switching.costs import FAULT_COST, RUNNING_COST, Costs, Trial
from dr_pyomo.numerics.arrays import Floats, Mask

# Odds of 10 to 1.
NEARLY_AS_GOOD = math.log(10)

# How much of the sound readings' misfit another configuration may explain away by chance.
_LUCK = 3.0
_EXPANDED_RIVALS = 3


def _may_flow(fit: Fit, flows: list[int]) -> bool:
    is_clear = (fit.solution.x**2 > 2 * RUNNING_COST * fit.spread.variance) & ~fit.solution.binding
    return bool((fit.spread.unobservable | is_clear)[flows].any())


class SwitchSearch:
    """It always tries one configuration, however late it is."""

    def __init__(self, costs: Costs) -> None:
        self._costs, self._board = costs, costs.board
        self._trials: dict[bytes, Trial] = {}
        self._expanded: set[bytes] = set()
        self._searched: set[bytes] = set()
        self.timed_out = False
        together = costs.stops & costs.stops.T
        self._leaders = [s for s in np.flatnonzero(self._board.undecided).tolist() if together[s].argmax() == s]

    @property
    def best(self) -> Trial:
        """Ties go to the configuration in which the switches listed first are on."""
        return self._ranked()[0]

    def _is_late(self) -> bool:
        self.timed_out |= time.monotonic() > self._costs.deadline
        return self.timed_out

    def _ranked(self) -> list[Trial]:
        return sorted(self._trials.values(), key=lambda trial: (round(trial.cost, 6), trial.off.tolist()))

    def _canonical(self, off: Mask) -> Mask:
        board = self._board
        return board.known_off | (board.effective(off | board.known_off) & board.undecided)

    def _flipped(self, off: Mask, switch: int) -> Mask:
        """To turn one on is to turn on all that it needs."""
        stops = self._costs.stops
        return off & ~stops[:, switch] if off[switch] else off | stops[switch]

    def consider(self, off: Mask, likely: Faults | None = None) -> None:
        """Try a configuration in full, unless it was tried and no faults are suggested for it."""
        if (off := self._canonical(off)).tobytes() not in self._trials or likely is not None:
            self._keep(self._costs.trial(off, likely))

    def _keep(self, trial: Trial) -> None:
        if (key := trial.off.tobytes()) not in self._trials or trial.cost <= self._trials[key].cost:
            self._trials[key] = trial

    def start(self) -> None:
        """A unit begins as off if at least half of the meters that it would stop read zero."""
        board, off = self._board, self._board.known_off.copy()
        already = board.idle_sensors(board.stoppage(off))[0]
        for switch in self._leaders:
            zero = board.idle_sensors(board.stoppage(self._canonical(self._costs.stops[switch])))[0] & ~already
            off[switch] = zero.any() and (self._costs.idle_costs[zero] < RUNNING_COST).mean() >= 0.5
        voted = self._canonical(off)
        first = voted if board.plant.problem.functions.is_linear else self._by_least_squares(voted)
        self.consider(first)
        if (first != voted).any() and self.best.faults and not self._is_late():
            self._trials[voted.tobytes()] = self._costs.trial(voted, (), self.best.cost + NEARLY_AS_GOOD)

    def _by_least_squares(self, off: Mask) -> Mask:
        """Stopping units one at a time. In a nonlinear plant, blaming the readings around an idle unit is slow."""
        best = self._costs.trial(off, (), most=0.0)
        while (not best.fit or best.fit.largest_test**2 > 2 * FAULT_COST) and not self._is_late():
            fewer = [self._canonical(self._flipped(best.off, s)) for s in self._leaders if not best.off[s]]
            trials = [best, *(self._costs.trial(other, (), most=0.0) for other in fewer if not self._is_late())]
            if (found := min(trials, key=lambda trial: trial.cost)) is best:
                break
            best = found
        return best.off

    def improve(self) -> None:
        while not self.timed_out:
            ranked = self._ranked()
            leading = [t for t in ranked[:_EXPANDED_RIVALS] if t.cost <= ranked[0].cost + NEARLY_AS_GOOD]
            if fresh := [trial for trial in leading if trial.off.tobytes() not in self._expanded]:
                self._expand(fresh[0])
            elif not self._restarted_thoroughly():
                return

    def _restarted_thoroughly(self) -> bool:
        """Whether a unit that is off against several of its meters was tried on, with a full search for faults.

        Stopping it may only be a way to be rid of a wild reading, beside which a quick search goes astray.
        """
        off, costs = self.best.off, self._costs
        if self._board.plant.problem.functions.is_linear:
            return False
        for switch in filter(off.__getitem__, self._leaders):
            key = (running := self._canonical(self._flipped(off, switch))).tobytes()
            against = np.count_nonzero(self._idle_costs_spared(off, running) >= costs.fault_cost)
            if against > 1 and key not in self._searched and not self._is_late():
                self._searched.add(key)
                self._keep(costs.trial(running, None, self.best.cost + NEARLY_AS_GOOD))
                return True
        return False

    def _expand(self, centre: Trial) -> None:
        """Stops at a better neighbour. The cheap ones go first, so that is mostly the right one."""
        best = self.best
        test = best.fit.global_test if best.fit else None
        noise = max(min(test.chi2, test.dof) / 2 - _LUCK, 0.0) if test else 0.0
        most = best.cost + NEARLY_AS_GOOD
        for off, allowance in self._neighbours(centre.off, most - noise):
            if self._is_late():
                return
            if off.tobytes() not in self._trials and self._costs.before_fitting(off) + noise < most + allowance:
                trial = self._trials[off.tobytes()] = self._costs.trial(off, best.faults, most + allowance, noise)
                if trial.cost < best.cost - 1e-6:
                    return
        self._expanded.add(centre.off.tobytes())

    def _neighbours(self, off: Mask, most: float) -> Iterator[tuple[Mask, float]]:
        """With how much more than `most` each may cost before fitting, and still be worth a fit."""
        here = self._costs.before_fitting(off)
        singles = {switch: self._canonical(self._flipped(off, switch)) for switch in self._leaders}
        rise = {switch: self._costs.before_fitting(other) - here for switch, other in singles.items()}
        for switch in sorted(rise, key=rise.__getitem__):
            is_unmetered = off[switch] and (self._idle_costs_spared(off, singles[switch]) >= RUNNING_COST).all()
            yield singles[switch], RUNNING_COST * is_unmetered
        # Stopping the last train of a bank stops far more than it does once another is started.
        rise |= {switch: min(rise[switch], self._rise_alone[switch]) for switch in rise if not off[switch]}
        for first, second in sorted(combinations(rise, 2), key=lambda pair: rise[pair[0]] + rise[pair[1]]):
            # Where one stops the other, their costs overlap.
            is_nested = self._costs.stops[first] @ self._costs.stops[second]
            is_nested = is_nested or (self._costs.stops[:, first] @ self._costs.stops[:, second])
            if here + rise[first] + rise[second] < most + is_nested * max(rise[first], rise[second], 0.0):
                yield self._canonical(self._flipped(self._flipped(off, first), second)), 0.0

    @cached_property
    def _rise_alone(self) -> dict[int, float]:
        """What stopping each switch adds before fitting, with all the others running."""
        cost, stops = self._costs.before_fitting, self._costs.stops
        return {switch: cost(self._canonical(stops[switch])) - cost(self._board.known_off) for switch in self._leaders}

    def _idle_costs_spared(self, off: Mask, running: Mask) -> Floats:
        """Those of the meters on flows that are stopped in `off` alone."""
        before, after = (self._board.idle_sensors(self._board.stoppage(state))[0] for state in (off, running))
        return self._costs.idle_costs[before & ~after]

    def rivals(self) -> list[tuple[Trial, float]]:
        """The configurations that fit nearly as well as the best, each with how much worse.

        The running cost is there for flows next to zero, so a rival whose flow is not is spared it.
        """
        best, *others = self._ranked()
        rivals = []
        for trial in others:
            gap = trial.cost - best.cost
            if trial.fit and gap < NEARLY_AS_GOOD + RUNNING_COST:
                started = [self._board.switches[switch] for switch in np.flatnonzero(best.off & ~trial.off)]
                if any(_may_flow(trial.fit, switch.flows) for switch in started):
                    gap = max(gap - RUNNING_COST, 0.0)
                if gap < NEARLY_AS_GOOD:
                    rivals.append((trial, gap))
        return sorted(rivals, key=lambda rival: round(rival[1], 6))
