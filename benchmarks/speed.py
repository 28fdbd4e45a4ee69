"""Speed and memory beside peers, on the same simulated problems in one run, with the answers compared."""

import argparse
import importlib.util
import itertools
import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import qdldl
import scipy.sparse as sp

import dr_pyomo as dr
from benchmarks.peers import COMPONENTS, CasadiPeer, CompiledPeer, DifflowPeer, PyomoPeer, flat_model, petroleum_peer
from benchmarks.plants import instrumented, network, noisy
from benchmarks.published import PETROLEUM_TRUTH, petroleum
from benchmarks.timing import machine, median_seconds
from dr_pyomo.case.examples import bundled
from dr_pyomo.solvers import starts

VARIABLES_PER_NODE = 7.5
# In sigmas.
AGREEMENT = 0.01


@dataclass
class Problem:
    variables: int
    unmeasured: float = 0.0
    header_streams: int = 0
    is_flowsheet: bool = True

    def __post_init__(self) -> None:
        self.plant = network(round(self.variables / VARIABLES_PER_NODE), header_streams=self.header_streams)
        self.truth = self.plant.truth(COMPONENTS)
        self.sensors = instrumented(self.truth, unmeasured=self.unmeasured)

    def __str__(self) -> str:
        header = f", header of {self.header_streams}" * bool(self.header_streams)
        return f"{len(self.truth):,} variables, {self.unmeasured:.0%} unmeasured{header}"

    @cached_property
    def reconciler(self) -> dr.Reconciler:
        if self.is_flowsheet:
            return dr.Reconciler(self.plant.flowsheet(COMPONENTS), self.sensors, "wls")
        model = flat_model(self.plant)
        variables = dict(zip(self.truth, model.x.values(), strict=True))
        return dr.Reconciler(model, [dr.Sensor(s.tag, variables[s.variable], s.sigma) for s in self.sensors], "wls")

    def peer(self, kind: Any) -> Any:
        column = {name: number for number, name in enumerate(self.truth)}
        measured, sigma = zip(*((column[sensor.variable], sensor.sigma) for sensor in self.sensors), strict=True)
        return kind(self.plant, np.array(measured), np.array(sigma))

    def periods(self, count: int) -> list[dict[str, float]]:
        return [noisy(self.sensors, self.truth, seed) for seed in range(count)]


def with_all_statistics(solve: Callable[..., dr.Result], readings: dict[str, float]) -> dr.Result:
    result = solve(readings)
    _ = result.variables, result.sensors, result.balances, result.global_test
    return result


def one_factorisation(result: dr.Result) -> Callable[[int], object]:
    """By QDLDL, of the plain least-squares system at the optimum, with the ordering known."""
    scaled = result._outcome.solution.scaled
    jacobian = scaled.task.system.functions.matrix(scaled.jacobian)
    blocks = [[sp.diags_array(scaled.weight + 1e-6), jacobian.T], [None, -1e-8 * sp.eye_array(jacobian.shape[0])]]
    solver = qdldl.Solver(upper := sp.csc_matrix(sp.block_array(blocks)), upper=True)
    return lambda _: solver.update(upper, upper=True)


def race(
    title: object, solve: Any, periods: list, names: list, peer: Any, arrays: Any = None, with_tables: bool = True
) -> None:
    """The first period only warms both up."""
    timed = partial(with_all_statistics, solve) if with_tables else solve
    arrays = arrays or [np.array(list(readings.values())) for readings in periods]
    for _ in range(5):
        first = with_all_statistics(solve, periods[0])
    peer.solve(arrays[0])
    ours, theirs = [], []
    contenders = {
        "own": lambda n: ours.append(timed(periods[n + 1])._variables),
        "peer": lambda n: theirs.append(peer.solve(arrays[n + 1])),
        "floor": one_factorisation(first),
    }
    own, other, floor = median_seconds(contenders, len(periods) - 1).values()
    tables = [table.frame().loc[names] for table in ours]
    gaps = pd.concat(abs(t.value - x[: len(t)]) / t.sigma[t.sigma > 0] for t, x in zip(tables, theirs, strict=True))
    print(
        f"{title!s:52} {own:9.5f} s, peer {other:9.5f} s: {other / own:6.1f} times faster, {own / floor:4.0f} floors;"
        f" {(gaps.dropna() < AGREEMENT).mean():.2%} within {AGREEMENT} sigma, at most {gaps.max():.0e}",
        flush=True,
    )


def race_on(problem: Problem, kind: type, rounds: int) -> None:
    race(problem, problem.reconciler.solve, problem.periods(1 + rounds), list(problem.truth), problem.peer(kind))


def casadi() -> None:
    """Repeated solve with all sigmas and tests as DataFrames, beside CasADi with IPOPT already set up"""
    case, sensors, _ = petroleum("A")
    periods = [noisy(sensors, PETROLEUM_TRUTH, seed) for seed in range(200)]
    peer = petroleum_peer(np.array([sensor.sigma for sensor in sensors]))
    solve = dr.Reconciler(case.model, sensors, "wls").solve
    race("Petroleum, 22 sensors", solve, periods, list(PETROLEUM_TRUTH), peer)
    race("The same, no nodal test or DataFrame", solve, periods, list(PETROLEUM_TRUTH), peer, with_tables=False)
    for variables, rounds in ((300, 31), (3000, 15), (30_000, 9)):
        for unmeasured in (0.0, 0.3):
            race_on(Problem(variables, unmeasured), CasadiPeer, rounds)
    for unmeasured in (0.0, 0.3):
        race_on(Problem(30_000, unmeasured, header_streams=200), CasadiPeer, 3)


def largest() -> None:
    """The same, at 300,000 variables"""
    for unmeasured in (0.0, 0.3):
        race_on(Problem(300_000, unmeasured), CasadiPeer, 1)


def hydrogen() -> None:
    """The same on the hydrogen network. The peer is given our equations, scales and starting values"""
    case = dr.load_case(bundled()["hydrogen_network"])
    first, rng = (reconciler := case.reconciler("wls")).solve(case.readings), np.random.default_rng(0)
    sensors = first.sensors[first.sensors.status == "ok"].dropna(subset="reconciled")
    simulated = (sensors.reconciled + sensors.sigma * rng.standard_normal(len(sensors)) for _ in range(30))
    periods = [case.readings | readings.to_dict() for readings in simulated]
    # The peer's sigmas are constants.
    solve = partial(reconciler.solve, sigmas=sensors.sigma.to_dict())
    solutions = [solve(readings)._outcome.solution for readings in periods]
    task, problem = solutions[0].task, solutions[0].task.system.problem
    peer = CompiledPeer(solutions[0].scaled, starts.prepared(*reconciler._driver.on(task.system).task(task.objective)))
    arrays = [solution.task.objective.readings for solution in solutions]
    title = f"Hydrogen network, {problem.size:,} variables"
    race(title, solve, periods, problem.names[: problem.own_count], peer, arrays)


def pyomo() -> None:
    """The same, beside Pyomo through an NL file"""
    for unmeasured in (0.0, 0.3):
        race_on(Problem(30_000, unmeasured), PyomoPeer, 3)
    print(f"solved by {PyomoPeer.executable}")


def difflow() -> None:
    """The same, beside difflow"""
    if importlib.util.find_spec("difflow") is None:
        return print("difflow is not installed")
    race_on(Problem(3000), DifflowPeer, 2)


def _from_nothing(variables: int, unmeasured: float, is_flowsheet: bool, is_peer: bool) -> tuple[float, float, float]:
    """Seconds to the first answer and for a repeated one, and the peak memory in GB."""
    problem = Problem(variables, unmeasured, is_flowsheet=is_flowsheet)
    periods, began = problem.periods(4), time.perf_counter()
    if is_peer:
        problem.peer(partial(PyomoPeer, is_flowsheet=is_flowsheet)).solve(np.array(list(periods[3].values())))
        return time.perf_counter() - began, np.nan, np.nan
    with_all_statistics(problem.reconciler.solve, periods[3])
    seconds = time.perf_counter() - began
    repeated = median_seconds({"own": lambda n: with_all_statistics(problem.reconciler.solve, periods[n])}, 3)["own"]
    return seconds, repeated, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(*arguments: Any) -> np.ndarray:
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return np.array(pool.submit(_from_nothing, *arguments).result())


def first() -> None:
    """First answer in a new process: build, compile, solve and statistics, beside Pyomo's build and NL solve"""
    for unmeasured, is_flowsheet in itertools.product((0.0, 0.3), (False, True)):
        runs = [[in_new_process(30_000, unmeasured, is_flowsheet, p)[0] for p in (False, True)] for _ in range(3)]
        (own, peer), model = np.median(runs, axis=0), "a Flowsheet" if is_flowsheet else "a flat model"
        print(
            f"{model}, {unmeasured:.0%} unmeasured: {own:.2f} s, peer {peer:.2f} s: {own / peer:.2f} times", flush=True
        )


def growth() -> None:
    """From 30,000 to 300,000 variables, each in a new process"""
    for unmeasured in (0.0, 0.3):
        small, large = (in_new_process(variables, unmeasured, True, False) for variables in (30_000, 300_000))
        measures = zip(("first answer, s", "repeated, s", "peak GB"), small, large, strict=True)
        print(
            f"{unmeasured:.0%} unmeasured:",
            "; ".join(f"{n} {a:.3g} to {b:.3g}, {b / a:.1f} times" for n, a, b in measures),
        )


def command() -> None:
    """`dr-pyomo reconcile` on a small case, whole process, beside importing Pyomo, pandas, SciPy and CasADi"""
    lines = {
        "own": [sys.executable, "-m", "dr_pyomo", "reconcile", str(bundled()["petroleum"])],
        "peer": [sys.executable, "-c", "import pyomo.environ, pandas, scipy.sparse, casadi"],
    }
    runs = {
        name: lambda _, line=line: subprocess.run(line, capture_output=True, check=True) for name, line in lines.items()
    }
    own, peer = median_seconds(runs, 7).values()
    print(f"{own:.2f} s, peer {peer:.2f} s: {own / peer:.2f} times")


PARTS = {part.__name__: part for part in (casadi, hydrogen, pyomo, difflow, first, growth, command, largest)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    print(machine())
    for name in parser.parse_args().only:
        print(f"\n{PARTS[name].__doc__}", flush=True)
        PARTS[name]()


if __name__ == "__main__":
    main()
