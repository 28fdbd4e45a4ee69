"""Starting values: the readings, then the model's own values, then the readings of similar variables."""

import math
import re
from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from dr_pyomo.numerics.arrays import Floats, Indices, Mask, totals
from dr_pyomo.numerics.functions import Point
from dr_pyomo.numerics.linearisation import Accuracy, Linearisation, Scaled, Task
from dr_pyomo.numerics.problem import Problem

# Equal guesses make a symmetric point, where equations that are independent everywhere else can look dependent.
_JITTER = 0.03
_INSIDE = 0.01
_ROUNDING, _FAR_SMALLER, _SMALLER = 1e-12, 1e-6, 1e-2
_PROXY_ERROR = 0.05
_FURTHEST_NEIGHBOUR = 8


def _labels(texts: list[str]) -> Indices:
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(text, len(numbers)) for text in texts], dtype=np.int64)


class Guesser:
    """Guesses a variable from its namesakes: `S9.flow` from the other flows, `TB2` from `TB1` or else `TA1`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        own = [name.rpartition(".")[2] for name in problem.names[: problem.own_count]]
        extra = [f" {column}" for column in range(problem.own_count, problem.size)]
        stems = {name: re.sub(r"[\d_]+", "", name) for name in set(own)}
        heads = {name: stem.partition("[")[0] for name, stem in stems.items()}
        roots = {name: head if len(head) > 3 else head[:1] for name, head in heads.items()}
        # In a model with no blocks, `x[7]` or `x7` has no namesake. Its kin are the `x` with bounds like its own.
        counts, is_capped = Counter(own), np.isfinite(problem.upper).tolist()
        nearest = [
            f"{stems[name]} {capped}" if counts[name] == 1 else name
            for name, capped in zip(own, is_capped, strict=False)
        ]
        self._kinships = [
            _labels(nearest + extra),
            *(_labels([k[name] for name in own] + extra) for k in (stems, heads, roots)),
        ]
        self._noise = np.random.default_rng(0).uniform(-1, 1, problem.size)

    def usual_values(self, readings: Floats) -> Floats:
        """For each variable, the geometric mean of the non-zero `readings` among its nearest kin, or NaN."""
        known = np.flatnonzero(np.isfinite(readings) & (readings != 0))
        logs, signs = np.log(np.abs(readings[known])), np.sign(readings[known])
        usual = np.full(len(readings), np.nan)
        for kinship in self._kinships:
            count, total, sign = (totals(kinship[known], v, len(readings))[kinship] for v in (signs**2, logs, signs))
            found = np.isnan(usual) & (count > 0)
            usual[found] = np.copysign(np.exp(total[found] / count[found]), sign[found])
            if not np.isnan(usual).any():
                break
        return usual

    @cached_property
    def _neighbourhoods(self) -> tuple[Indices, Indices]:
        """Namesakes that share an equation: the column of each, and the number of its group."""
        f = self._problem.functions
        keys = f.rows * f.size + self._kinships[0][f.columns]
        _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
        is_shared = counts[groups] > 1
        return f.columns[is_shared], groups[is_shared]

    def _nearby_values(self, readings: Floats) -> Floats:
        """From the namesakes fewest equations away, or NaN. Another part of the plant may be of quite another size."""
        (columns, groups), problem = self._neighbourhoods, self._problem
        values = np.where((readings > problem.lower) & (readings < problem.upper), readings, np.nan)
        for _ in range(_FURTHEST_NEIGHBOUR):
            is_known = ~np.isnan(values[columns])
            total, count = (
                totals(columns, totals(groups, part, len(groups))[groups], problem.size)
                for part in (np.where(is_known, values[columns], 0.0), 1.0 * is_known)
            )
            if not (found := np.isnan(values) & (count > 0)).any():
                break
            values[found] = total[found] / count[found]
        return values

    def unguessed(self, readings: Floats) -> Mask:
        """The variables whose size nothing suggests: no reading, starting value, kin or upper bound."""
        if not np.count_nonzero(is_open := np.isnan(readings)):
            return is_open
        is_open &= np.isnan(self._problem.start) & np.isinf(self._problem.upper)
        if not (is_open & self._problem.functions.nonlinear_variables).any():
            return np.zeros(len(readings), dtype=bool)
        return is_open & np.isnan(self.usual_values(self._with_proxies(readings)))

    def _with_proxies(self, readings: Floats) -> Floats:
        filled = readings.copy()
        for column, source, factor in self._problem.proxies:
            if math.isnan(filled[column]):
                filled[column] = factor * readings[source]
        return filled

    def guesses(self, readings: Floats) -> Floats:
        """A value within the bounds for every variable, equal to its reading where it has one."""
        problem = self._problem
        lower, upper = problem.lower, problem.upper
        if not np.count_nonzero(np.isnan(readings)):
            return np.minimum(np.maximum(readings, lower), upper)
        with np.errstate(invalid="ignore"):
            # Between bounds far apart, the middle is a wild guess.
            plain = np.where(upper - lower <= 100, (lower + upper) / 2, 1.0)
        readings = self._with_proxies(readings)
        usual, nearby = self.usual_values(readings), self._nearby_values(readings)
        usual = np.where(np.isnan(nearby) | (nearby == 0), usual, nearby)
        usual = np.where((usual > lower) & (usual < upper), usual, plain) * (1 + _JITTER * self._noise)
        guess = np.where(np.isfinite(problem.start), problem.start * (1 + _JITTER**2 * self._noise), usual)
        # Zero is many a model's default value, and the worst place to linearise a product.
        guess = np.where((guess == 0) & problem.functions.nonlinear_variables, usual, guess)
        return np.clip(np.where(np.isnan(readings), guess, readings), lower, upper)


def typical_sizes(guesses: Floats) -> Floats:
    return np.where(guesses != 0, np.abs(guesses), 1.0)


def sized(task: Task, guesses: Floats, unguessed: Mask) -> Floats:
    """With the size that their equations imply for the `unguessed`. A guess of 1 may be a million times off."""
    functions, free = task.system.functions, unguessed & ~task.pinned
    if not ((free & task.loose).any() and (point := functions.at(_inside(task, guesses))).is_finite()):
        return guesses
    x = _stepped(task, point, free)
    is_sized = free & task.loose & (x > task.lower) & (np.abs(x) > _ROUNDING * np.abs(guesses))
    shrunk = is_sized & (np.abs(x) < _FAR_SMALLER * np.abs(guesses))
    if shrunk.any() and (point := functions.at(x)).is_finite():
        # What shrinks again is on its way to zero, which is no size.
        is_sized &= ~(shrunk & (np.abs(_stepped(task, point, free)) < _SMALLER * np.abs(x)))
    x = np.where(is_sized, x, guesses)
    return x if functions.at(_inside(task, x)).is_finite() else guesses


def _stepped(task: Task, point: Point, free: Mask) -> Floats:
    """After a step in the `free` variables alone, with any that passed zero turned back."""
    scaled = Scaled(task, point)
    x = point.x + scaled.scale * Linearisation(scaled, ~free, Accuracy.QUICK).step(scaled).change
    return np.where(x < task.lower, -x, x)


def _inside(task: Task, x: Floats) -> Floats:
    """`x` moved off the bounds, where products vanish and logarithms fail."""
    information = task.objective.information
    size = np.divide(1.0, np.sqrt(information), out=task.typical.copy(), where=information > 0)
    margin = _INSIDE * np.minimum(size, task.upper - task.lower)
    return np.where(x <= task.lower, task.lower + margin, np.where(x >= task.upper, task.upper - margin, x))


def _with_proxies_held(task: Task) -> Task:
    """A flow guessed from its orifice's reading is good to some percent, and must not give way to a wild guess."""
    information, damping = task.objective.information, np.zeros(len(task.lower))
    for column, source, factor in task.system.problem.proxies:
        if information[source] and not information[column]:
            damping[column] = 1 / ((_PROXY_ERROR * task.typical[column]) ** 2 + factor**2 / information[source])
    return replace(task, damping=damping) if damping.any() else task


def prepared(task: Task, guesses: Floats) -> Floats:
    """`guesses` made to satisfy the equations that are linear in what has no reading.

    With the flows right, the rest is often nearly linear.
    """
    functions = task.system.functions
    if functions.is_linear:
        return guesses
    x = _inside(task, guesses)
    if functions.nonlinear_rows.all() or (task.objective.information > 0).all():
        return x
    point, elsewhere = functions.at(x), functions.at(np.where(task.loose, x + 1e-6 * task.typical, x))
    is_bent = np.bincount(functions.rows[point.jacobian != elsewhere.jacobian], minlength=functions.count) > 0
    scaled = Scaled(_with_proxies_held(task), functions.without_rows(point, is_bent | functions.opaque_rows))
    change = Linearisation(scaled, task.pinned, Accuracy.QUICK).step(scaled).change
    moved = _inside(task, x + scaled.scale * change)
    return moved if functions.at(moved).is_finite() else x


def shaken(task: Task, guesses: Floats, attempt: int) -> Floats:
    """Other guesses for the variables with no reading, further from the first at each attempt."""
    rng = np.random.default_rng(attempt)
    spread = 0.3 * 2.0 ** (attempt - 1)
    moved = guesses * np.exp(spread * rng.standard_normal(len(guesses)))
    usable = (task.objective.information == 0) & (moved > task.lower) & (moved < task.upper)
    return np.where(usable, moved, guesses)
