"""The `auto` estimator: searches propose faults on a linearisation, and full solves check them."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np

from dr_pyomo.errors import listed
from dr_pyomo.estimation.faults.beam import Beam, Faults, Solved
from dr_pyomo.estimation.faults.diagnosis import Diagnosis
from dr_pyomo.estimation.faults.hypotheses import Contest
from dr_pyomo.estimation.faults.influence import Influence
from dr_pyomo.estimation.faults.local_search import Neighbourhood, climb
from dr_pyomo.estimation.faults.prior import log_odds_of_another
from dr_pyomo.estimation.faults.regimes import hidden_sensors, impossible_sensors, may_be_bent
from dr_pyomo.estimation.faults.unchecked import outcome_without, unchecked_faults
from dr_pyomo.estimation.fit import ChiSquareTest, Fit
from dr_pyomo.estimation.outcome import Outcome
from dr_pyomo.estimation.period import Period
from dr_pyomo.solvers.driver import Effort
from dr_pyomo.solvers.starts import prepared

_MOST_ROUNDS = 10
_SOLVED_PER_ROUND, _SOLVED_ON_SUSPICION, _SOLVED_FOR_SIMPLER = 4, 8, 40
_WORTH_SOLVING = math.log(30)
# A test above this bends the solution so far that its linearisation shows only errors of a like size.
_GROSS_TEST, _BLURRED_TEST = 60.0, 20.0
_CHI2_PER_FAULT = 12.0
_SIGNIFICANT_BOUNDS = 9.0
# With no more than this share of its faults changed, a large plant's linearisation is as good as the next would be.
_SETTLED = 0.15
# If the full solve leaves a test this large, the linearisation misjudged some set of faults.
_UNEXPLAINED_TEST = 5.0


class FaultSearch:
    def __init__(self, period: Period) -> None:
        self._period = period
        self._fits: dict[Faults, Fit | None] = {}
        self.faults: Faults = ()
        self.diagnosis: Diagnosis | None = None
        self.rivals: list[Faults] = []
        self._resumed: set[Faults] = set()
        self._certain: Faults = ()
        if self._solved(()) is None or not self._is_plainly_clean():
            self._remove_impossible()
            self._eliminate_from(self._certain)
            self._remove_grossest()
            self._try_the_hidden()
            while True:
                self._weigh(at_bounds=False)
                if self.fit.solution.binding.any() and self._chi2_of_bounds() > _SIGNIFICANT_BOUNDS:
                    self._weigh(at_bounds=True)
                if not (self._found_better_optimum() or self._found_simpler()):
                    break

    @property
    def fit(self) -> Fit:
        """If even the faults found leave no solution, this raises the error of least squares."""
        return self._fits[self.faults] or self._period.least_squares

    def outcome(self) -> Outcome:
        period, best = self._period, self._cheapest(self._fits)
        is_overlooked = self._cost(best) < self._cost(self.faults) - _CHI2_PER_FAULT
        if not (is_overlooked and (groups := unchecked_faults(period, best, self._fits))):
            return self._weighed_outcome()
        outcome = outcome_without(period, groups, lambda rest: FaultSearch(rest).outcome())
        if all_in := self._fits[()]:
            return replace(outcome, global_test=all_in.global_test)
        # With no fit to all readings, those set aside count as far off as they were found to be.
        errors = period.snapshot.errors(next(iter(groups[0].values())).solution.x) / period.snapshot.sigma
        return replace(outcome, global_test=ChiSquareTest.of(float(errors @ errors), outcome.global_test.dof + 1))

    def _weighed_outcome(self) -> Outcome:
        if not self.faults or self.diagnosis is None:
            return Outcome.of_least_squares(self.fit)
        if all_in := self._fits[()]:
            outcome = self.diagnosis.outcome(self._period, self.fit, all_in.global_test, self._fits)
            limits = all_in.solution.limits_held()
            if limits and ChiSquareTest.of(self._all_in.remaining_chi2, max(all_in.global_test.dof, 1)).passed:
                note = f"The readings agree but for the limit {listed(limits)}. If that is wrong, no meter is at fault."
                return replace(outcome, notes=[note])
            return outcome
        linearised = ChiSquareTest.of(self.diagnosis.influence.chi2, self.fit.global_test.dof + len(self.faults))
        return self.diagnosis.outcome(self._period, self.fit, linearised, self._fits)

    def _solved(self, faults: Faults, near: Fit | None = None) -> Fit | None:
        if faults not in self._fits:
            self._fits[faults] = self._period.fit_without(faults, near.solution.x if near else None)
        return self._fits[faults]

    def _glance_at(self, faults: Faults) -> None:
        """A long shot. If it is right the fit is an easy one, and if not the fit is hard and of no use."""
        is_open = faults not in self._fits and set(faults).issuperset(self._certain)
        if is_open and (fit := self._period.fit_without(faults, effort=Effort.GLANCE)):
            self._fits[faults] = fit

    def _found_better_optimum(self) -> bool:
        """Whether a fit that is still poor was only trapped, having started from one that a fault had bent."""
        if not (self.faults and may_be_bent(self._period, self.fit)):
            return False
        before = self._chi2(self.faults)
        self._eliminate_from(self.faults)
        for faults in sorted(self._fits, key=self._chi2)[:_SOLVED_PER_ROUND]:
            if (fit := self._period.fit_without(faults)) and fit.solution.chi2 < self._chi2(faults) - 1:
                self._fits[faults] = fit
        best = self._cheapest(self._fits)
        if best in self._resumed or self._chi2(best) > before - _CHI2_PER_FAULT:
            return False
        self._resumed.add(best)
        self.faults, self.diagnosis = best, None
        return True

    def _chi2(self, faults: Faults) -> float:
        return fit.solution.chi2 if (fit := self._fits[faults]) else math.inf

    def _cost(self, faults: Faults, blur: float = 1.0) -> float:
        return self._chi2(faults) / blur**2 + _CHI2_PER_FAULT * len(faults)

    def _in_full(self, faults: Faults, influence: Influence) -> Solved:
        fit = self._fits[faults]
        sizes = influence.counted(self._period.biases(fit, faults))[list(faults)] if fit else None
        return Solved(self._chi2(faults), sizes)

    def _try_the_hidden(self) -> None:
        if (fit := self._fits[self._certain]) and may_be_bent(self._period, fit):
            trials = [tuple(sorted((*self._certain, sensor))) for sensor in hidden_sensors(self._period, fit)]
            for trial in trials:
                self._glance_at(trial)
            best = self._cheapest([self._certain, *(trial for trial in trials if trial in self._fits)])
            if self._chi2(best) < fit.solution.chi2 / 2:
                self._eliminate_from(best)
            self.faults = self._cheapest(self._fits)

    def _found_simpler(self) -> bool:
        """Whether fewer faults fit as well, in a regime that the linearisations did not reach."""
        period, count = self._period, len(self.faults)
        if count < 2 or not may_be_bent(period, self._fits[()] or self.fit):
            return False
        budget = len(self._fits) + _SOLVED_FOR_SIMPLER
        for faults, fit in sorted(self._fits.items(), key=lambda entry: len(entry[0])):
            if fit and len(faults) < count - 1:
                trials = [tuple(sorted((*faults, sensor))) for sensor in hidden_sensors(period, fit)]
            elif len(faults) == count and self._chi2(faults) < self._chi2(self.faults) + _CHI2_PER_FAULT:
                trials = list(combinations(faults, count - 1))
            else:
                continue
            for trial in trials[: max(budget - len(self._fits), 0)]:
                self._glance_at(trial)
        simpler = [faults for faults in self._fits if len(faults) < count]
        best = self._cheapest(simpler)
        margin = _CHI2_PER_FAULT / 2 * (count - len(best))
        if best in self._resumed or self._chi2(best) > self._chi2(self.faults) + margin:
            return False
        self._resumed.add(best)
        self.faults, self.diagnosis = best, None
        return True

    def _cheapest(self, sets: Iterable[Faults], blur: float = 1.0) -> Faults:
        """Among solved sets, by fit and number of faults. Ties go to the first."""
        return min(sets, key=lambda faults: round(self._cost(faults, blur), 3))

    @cached_property
    def _all_in(self) -> Influence:
        period, fit = self._period, self._period.least_squares
        none = np.zeros(period.candidate_count)
        if period.plant.leaks:
            return Influence.at(period, fit.solution.x, none)
        return Influence(fit.spread.uncertainty, period.snapshot.sigma, none)

    def influence(self, at_bounds: bool = False) -> Influence:
        """Around the present fit."""
        if not (self.faults or at_bounds):
            return self._all_in
        solution, bias = self.fit.solution, self._period.biases(self.fit, self.faults)
        return Influence.at(self._period, solution.x, bias, solution.binding if at_bounds else None)

    def _chi2_of_bounds(self) -> float:
        return self._chi2(self.faults) - self.influence().remaining_chi2

    def _is_plainly_clean(self) -> bool:
        influence, fit = self._all_in, self._period.least_squares
        tested = influence.detectable
        evidence = influence.evidence(tested, influence.pull[tested], influence.diagonal[tested])
        alone = evidence.max(initial=-np.inf) + log_odds_of_another(0, len(tested))
        return alone < -1 and fit.global_test.passed is not False and self._chi2_of_bounds() < _SIGNIFICANT_BOUNDS

    def _remove_impossible(self) -> None:
        """A reading far beyond its bounds is wrong whatever the others say, and a fit to it misleads about them."""
        period = self._period
        if not period.plant.problem.functions.is_linear and self._solved(faults := impossible_sensors(period)):
            self.faults = self._certain = faults

    def _eliminate_from(self, faults: Faults) -> None:
        """A wild reading blurs any linearisation, so the largest tests of full fits without it propose sets too."""
        for _ in range(_SOLVED_PER_ROUND if faults else 0):
            if (fit := self._fits[faults]) and fit.largest_test > _UNEXPLAINED_TEST:
                self._solved(faults := tuple(sorted((*faults, int(fit.bias_tests.argmax())))), fit)

    def _remove_grossest(self) -> None:
        period = self._period
        for _ in range(_MOST_ROUNDS):
            fit = self._fits[self.faults]
            if fit is not None and fit.largest_test < _GROSS_TEST:
                return
            # The readings themselves are wrong in a few places only, while such a fit is wrong everywhere.
            trust, bias = period.trust_without(self.faults), np.zeros(period.candidate_count)
            task, guesses = period.driver.task(period.snapshot.objective(trust[: period.sensor_count]))
            start = prepared(task, guesses) if fit is None or self.faults else guesses
            influences = []
            if fit is not None:
                bias = period.biases(fit, self.faults)
                influences.append(Influence.at(period, fit.solution.x, bias))
            if not task.system.functions.is_linear and task.system.functions.at(start).is_finite():
                influences.append(Influence.at(period, start, bias))
            blur = max([1.0, *(influence.largest_test / _BLURRED_TEST for influence in influences)])
            proposals = [faults for influence in influences for faults in self._proposed(influence)]
            for faults in proposals:
                self._solved(faults)
            best = self._cheapest([self.faults, *proposals], blur)
            if best == self.faults:
                return
            self.faults = best

    def _proposed(self, influence: Influence) -> list[Faults]:
        influence.blur(max(1.0, influence.largest_test / _BLURRED_TEST))
        if influence.is_small:
            return _leading(Beam(influence, [self.faults]).contest({}, ()))[:_SOLVED_PER_ROUND]
        return [tuple(climb(influence, self.faults).faults.tolist())]

    def _weigh(self, at_bounds: bool) -> None:
        is_linear = self._period.plant.problem.functions.is_linear
        for number in range(1, _MOST_ROUNDS + 1):
            influence, before = self.influence(at_bounds), self.faults
            if number > 1 and self.diagnosis and not influence.diagonal[self.diagnosis.suspects].all():
                # A linearisation that is blind to a suspect would clear it.
                return
            is_last = at_bounds or number == _MOST_ROUNDS or (is_linear and influence.largest_test < _GROSS_TEST)
            if influence.is_small:
                self._weigh_all_sets(influence)
            elif self._weigh_locally(influence, is_last):
                return
            if is_last or self.faults == before:
                return

    def _weigh_all_sets(self, influence: Influence) -> None:
        beam, near = Beam(influence, self._fits), self._fits[self.faults]
        for _ in range(_MOST_ROUNDS):
            contest = beam.contest({faults: self._in_full(faults, influence) for faults in self._fits}, self.faults)
            wanted = _leading(contest)[:_SOLVED_PER_ROUND]
            if not self._period.plant.problem.functions.is_linear and wanted[0] == self.faults:
                wanted += beam.doubtful_twins(self.faults)[:_SOLVED_ON_SUSPICION]
            if not (unsolved := [faults for faults in wanted if faults not in self._fits]):
                break
            for faults in unsolved:
                self._solved(faults, near)
        self.rivals = [contest.faults_of(hypothesis) for hypothesis in contest.hypotheses]
        if not self._adopt(Diagnosis(influence, [contest])):
            self.diagnosis = Diagnosis(influence, Neighbourhood(influence, self.faults).contests())

    def _weigh_locally(self, influence: Influence, is_last: bool) -> bool:
        """Whether the faults have settled. If not, the next round starts from a fit that allows for them."""
        neighbourhood = climb(influence, self.faults)
        faults = tuple(neighbourhood.faults.tolist())
        is_settled = is_last or len(set(faults) ^ set(self.faults)) <= _SETTLED * len(faults)
        if not is_settled:
            if self._solved(faults, self._fits[self.faults]):
                self.faults = faults
                return False
            influence.hasten()
        if not self._adopt(Diagnosis(influence, neighbourhood.contests(jointly=True))):
            influence.hasten()
            self.diagnosis = Diagnosis(influence, Neighbourhood(influence, self.faults).contests())
        return self.fit.largest_test < _UNEXPLAINED_TEST

    def _adopt(self, diagnosis: Diagnosis) -> bool:
        """Unless its faults leave the plant with no solution."""
        faults = tuple(diagnosis.chosen)
        if self._solved(faults, self._fits[self.faults]) is None:
            return False
        self.faults, self.diagnosis = faults, diagnosis
        return True


def _leading(contest: Contest) -> list[Faults]:
    best = contest.hypotheses[0].score
    leading = [hypothesis for hypothesis in contest.hypotheses if hypothesis.score > best - _WORTH_SOLVING]
    return [contest.faults_of(hypothesis) for hypothesis in leading]
