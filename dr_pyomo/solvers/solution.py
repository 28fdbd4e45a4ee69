"""What a solver returns."""

from dataclasses import dataclass

from dr_pyomo.numerics.arrays import Floats, Mask
from dr_pyomo.numerics.functions import Point
from dr_pyomo.numerics.linearisation import Linearisation, Scaled, Task


@dataclass(frozen=True)
class Solution:
    """A feasible optimum. `binding` marks the variables that press on a bound.

    `linearisation` is exact, and at the optimum or so near that no statistic can tell.
    """

    point: Point
    binding: Mask
    linearisation: Linearisation
    solver: str

    @property
    def x(self) -> Floats:
        return self.point.x

    @property
    def scaled(self) -> Scaled:
        return self.linearisation.scaled

    @property
    def task(self) -> Task:
        return self.scaled.task

    @property
    def chi2(self) -> float:
        return self.task.objective.chi2(self.x)

    @property
    def max_residual(self) -> float:
        return float(self.scaled.relative_residuals(self.point).max(initial=0.0))
