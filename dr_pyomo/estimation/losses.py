"""Robust losses of an error `e` in sigmas. Each has `rho(0) = 0` and the curvature of least squares at zero."""

import copy
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from dr_pyomo.errors import InputError, require_choice, require_number
from dr_pyomo.numerics.arrays import Floats


class Loss:
    """Subclass it with `rho`, `weights` and a `default_constant`. The constant is `self.c`.

    Args:
        constant: The tuning constant, by default the published one.
        efficiency: In its place, the efficiency wanted on Gaussian errors, such as 0.95.
    """

    default_constant: ClassVar[float] = 1.0
    constant_range: ClassVar[tuple[float, float]] = (1e-3, 1e3)

    def __init__(self, constant: float | None = None, *, efficiency: float | None = None) -> None:
        if constant is not None and efficiency is not None:
            raise InputError("both the constant and the efficiency are given. Give one of them.")
        self.c = self.default_constant if constant is None else require_number(constant, "constant", above=0)
        if efficiency is not None:
            self._tune(require_number(efficiency, "efficiency"))

    def rho(self, e: ArrayLike) -> Floats:
        """The cost of each error."""
        raise NotImplementedError(f"{type(self).__name__} must define rho()")

    def weights(self, e: ArrayLike) -> Floats:
        """`psi(e) / e`: how far each reading is trusted."""
        if type(self).psi is Loss.psi:
            raise NotImplementedError(f"{type(self).__name__} must define weights() or psi()")
        away_from_zero = np.maximum(np.abs(e), 1e-6)
        return self.psi(away_from_zero) / away_from_zero

    def psi(self, e: ArrayLike) -> Floats:
        """The slope of `rho`."""
        return np.asarray(e) * self.weights(e)

    @property
    def efficiency(self) -> float:
        """On Gaussian errors, beside least squares: `E[e psi]**2 / E[psi**2]`, which allows for jumps in psi."""
        e = np.linspace(0, 10, 200_001)[1:] - 2.5e-5
        density, psi = np.exp(-(e**2) / 2), self.psi(e)
        return float((density * e * psi).sum() ** 2 / (density * psi**2).sum() / density.sum())

    def _tune(self, efficiency: float) -> None:
        from scipy.optimize import brentq

        def efficiency_at(constant: float) -> float:
            self.c = constant
            return self.efficiency

        least, most = sorted(map(efficiency_at, self.constant_range))
        if not least < efficiency < min(most, 1):
            raise InputError(f"efficiency is {efficiency:g}. Give a share between {least:.3f} and {most:.3f}.")
        self.c = brentq(lambda constant: efficiency_at(constant) - efficiency, *self.constant_range, xtol=1e-9)

    def for_sensors(self, tags: Sequence[str]) -> Self:
        """The loss for arrays whose last axis runs over these sensors."""
        return self

    def _u(self, e: ArrayLike) -> Floats:
        return (np.asarray(e, dtype=float) / self.c) ** 2


class Fair(Loss):
    default_constant = 1.3998

    def rho(self, e: ArrayLike) -> Floats:
        return self.c * np.abs(e) - self.c**2 * np.log1p(np.abs(e) / self.c)

    def weights(self, e: ArrayLike) -> Floats:
        return 1 / (1 + np.abs(e) / self.c)


class Cauchy(Loss):
    default_constant = 2.3849

    def rho(self, e: ArrayLike) -> Floats:
        return self.c**2 / 2 * np.log1p(self._u(e))

    def weights(self, e: ArrayLike) -> Floats:
        return 1 / (1 + self._u(e))


class Logistic(Loss):
    default_constant = 0.602

    def rho(self, e: ArrayLike) -> Floats:
        half = np.abs(e) / (2 * self.c)
        return 4 * self.c**2 * (np.logaddexp(half, -half) - np.log(2))

    def psi(self, e: ArrayLike) -> Floats:
        return 2 * self.c * np.tanh(np.asarray(e) / (2 * self.c))


class Huber(Loss):
    default_constant = 1.345

    def rho(self, e: ArrayLike) -> Floats:
        inner = np.minimum(np.abs(e), self.c)
        return inner * (np.abs(e) - inner / 2)

    def weights(self, e: ArrayLike) -> Floats:
        return self.c / np.maximum(np.abs(e), self.c)


class Hampel(Huber):
    """Huber's loss up to `2 c`. Its slope then falls to zero at `4 c`."""

    default_constant = 1.35

    def _slope_left(self, e: ArrayLike) -> Floats:
        return np.clip(2 - np.abs(e) / (2 * self.c), 0, 1)

    def rho(self, e: ArrayLike) -> Floats:
        return super().rho(np.minimum(np.abs(e), 2 * self.c)) + self.c**2 * (1 - self._slope_left(e) ** 2)

    def weights(self, e: ArrayLike) -> Floats:
        return super().weights(e) * self._slope_left(e)


class Welsch(Loss):
    default_constant = 2.9846

    def rho(self, e: ArrayLike) -> Floats:
        return -(self.c**2) / 2 * np.expm1(-self._u(e))

    def weights(self, e: ArrayLike) -> Floats:
        return np.exp(-self._u(e))


class Tukey(Loss):
    default_constant = 4.6851

    def rho(self, e: ArrayLike) -> Floats:
        return self.c**2 / 6 * (1 - (1 - np.minimum(self._u(e), 1)) ** 3)

    def weights(self, e: ArrayLike) -> Floats:
        return (1 - np.minimum(self._u(e), 1)) ** 2


class NewTarget(Loss):
    """A cubic up to `c`, then a logarithm with the same value and slope."""

    default_constant = 3.0
    _A = 0.65

    def rho(self, e: ArrayLike) -> Floats:
        u, a = self._u(e), self._A
        cubic = (1 - (1 - a * np.minimum(u, 1)) ** 3) / (6 * a)
        return self.c**2 * (cubic + (1 - a) ** 2 / 2 * np.log(np.maximum(u, 1)))

    def weights(self, e: ArrayLike) -> Floats:
        return (1 - self._A * np.minimum(self._u(e), 1)) ** 2 / np.maximum(self._u(e), 1)


class Alarm(Loss):
    """Its slope jumps to zero at `c`."""

    default_constant = 3.0

    def rho(self, e: ArrayLike) -> Floats:
        q = np.exp(np.minimum(self._u(e), 1))
        return 2 * self.c**2 / 3 * (1 - 2 * (1 + 3 * q) / (1 + q) ** 3)

    def weights(self, e: ArrayLike) -> Floats:
        return (self._u(e) <= 1) / np.cosh(np.minimum(self._u(e), 1) / 2) ** 4


class ContaminatedNormal(Loss):
    """With `probability` an error is an outlier, whose sigma is `spread` times the sensor's.

    Either may be given by tag; other sensors then have the default. `efficiency` tunes the probability.
    """

    default_constant = 0.235
    constant_range = (1e-9, 0.9)
    _DEFAULT_SPREAD = 10.0

    def __init__(
        self,
        probability: float | Mapping[str, float] | None = None,
        spread: float | Mapping[str, float] = _DEFAULT_SPREAD,
        *,
        efficiency: float | None = None,
    ) -> None:
        self._probabilities = dict(probability) if isinstance(probability, Mapping) else {}
        self._spreads = dict(spread) if isinstance(spread, Mapping) else {}
        common = None if isinstance(probability, Mapping) else probability
        self.spread = self._DEFAULT_SPREAD if isinstance(spread, Mapping) else spread
        for value in [self.spread, *self._spreads.values()]:
            require_number(value, "spread", above=1)
        for value in [self.default_constant if common is None else common, *self._probabilities.values()]:
            if require_number(value, "probability", above=0) >= 1:
                raise InputError(f"probability is {value:g}. Give the chance of an outlier, between 0 and 1.")
        super().__init__(common, efficiency=efficiency)

    def for_sensors(self, tags: Sequence[str]) -> Self:
        for tag in (self._probabilities.keys() | self._spreads.keys()) - set(tags):
            require_choice(tag, tags, "sensor")
        bound = copy.copy(self)
        vars(bound).update(
            c=np.array([self._probabilities.get(tag, self.c) for tag in tags]),
            spread=np.array([self._spreads.get(tag, self.spread) for tag in tags]),
        )
        return bound

    def _log_densities(self, e: ArrayLike) -> tuple[Floats, Floats]:
        half_square = np.asarray(e, dtype=float) ** 2 / 2
        return np.log1p(-self.c) - half_square, np.log(self.c / self.spread) - half_square / self.spread**2

    def _raw_weights(self, e: ArrayLike) -> Floats:
        regular, outlying = self._log_densities(e)
        share = np.exp(regular - np.logaddexp(regular, outlying))
        return share + (1 - share) / self.spread**2

    @property
    def _curvature(self) -> float:
        """One factor for all sensors, so that the optimum stays that of the likelihood."""
        return float(np.max(self._raw_weights(0.0), initial=0.0))

    def rho(self, e: ArrayLike) -> Floats:
        return (np.logaddexp(*self._log_densities(0.0)) - np.logaddexp(*self._log_densities(e))) / self._curvature

    def weights(self, e: ArrayLike) -> Floats:
        return self._raw_weights(e) / self._curvature
