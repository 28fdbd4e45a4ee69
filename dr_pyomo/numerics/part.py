"""A few places of a large plant as a small task, with all around them held still."""

from dataclasses import replace

import numpy as np

from dr_pyomo.numerics.arrays import Floats, Mask
from dr_pyomo.numerics.linearisation import System, Task
from dr_pyomo.numerics.objective import Layout, Objective
from dr_pyomo.numerics.problem import Problem, Slack


class Part:
    """`task` has the `rows` of the whole that hold a free variable, and as its variables the whole's `columns`.

    Besides the free ones, those are the others of these rows and any with a correlated sensor, all pinned at `x`.
    """

    def __init__(self, whole: Task, free: Mask, x: Floats) -> None:
        problem, functions = whole.system.problem, whole.system.functions
        rows = functions.rows_holding(free)
        rows = rows if functions.dropped is None else rows & ~functions.dropped
        used, (one, other) = functions.variables_in(rows) | free, whole.objective.layout.coupled
        is_linked = free[one] | free[other]
        used[one[is_linked]] = used[other[is_linked]] = True
        self.rows, self.columns = np.flatnonzero(rows), (columns := np.flatnonzero(used))
        lower, upper = (np.where(free[columns], bound[columns], x[columns]) for bound in (whole.lower, whole.upper))
        objective, place = _objective_on(whole.objective, used), np.cumsum(used) - 1
        own = Problem(
            names=[problem.names[column] for column in columns.tolist()],
            own_count=len(columns),
            fixed={},
            lower=problem.lower[columns],
            upper=problem.upper[columns],
            start=x[columns],
            row_names=[problem.row_names[row] for row in self.rows.tolist()],
            is_equation=problem.is_equation[self.rows],
            defining_row=np.zeros(0, dtype=np.int64),
            functions=functions.part(rows, used),
            parameters=[],
            adjustable={},
            slacks=[
                Slack(s.name, place[s.column], s.sigma, None if s.within is None else place[s.within])
                for s in problem.slacks
                if used[s.column] and (s.within is None or used[s.within])
            ],
            proxies=[],
        )
        self.task = replace(
            whole,
            system=System(own, objective.layout),
            objective=objective,
            lower=lower,
            upper=upper,
            typical=whole.typical[columns],
            damping=np.broadcast_to(whole.damping, len(x))[columns],
            expected=None if whole.expected is None else whole.expected[columns],
        )


def _objective_on(objective: Objective, used: Mask) -> Objective:
    layout = objective.layout
    sensors = used[layout.columns]
    pairs, number = sensors[layout.first] & sensors[layout.second], np.cumsum(sensors) - 1
    columns = (np.cumsum(used) - 1)[layout.columns[sensors]]
    own = Layout(int(used.sum()), columns, number[layout.first[pairs]], number[layout.second[pairs]])
    return Objective(own, objective.readings[sensors], objective.precision[sensors], objective.coupling[pairs])
