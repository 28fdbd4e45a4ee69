"""A repeated solve with all statistics, beside the same problem written directly in CasADi for IPOPT."""

import argparse
import time

import casadi as ca
import numpy as np
import scipy.sparse as sp

import dr_pyomo as dr
from benchmarks.plants import Network, instrumented, network, noisy
from benchmarks.timing import machine, median_seconds

COMPONENTS = 2
VARIABLES_PER_NODE = 7.5


class CasadiPeer:
    """Vectorised, with the readings as parameters, exact derivatives, and IPOPT set up once."""

    def __init__(self, plant: Network, measured: np.ndarray, sigma: np.ndarray) -> None:
        streams = len(plant.flow)
        x, readings = ca.SX.sym("x", streams * (1 + COMPONENTS)), ca.SX.sym("readings", len(measured))
        flow, *fractions = ca.vertsplit(x, streams)
        incidence = ca.DM(sp.csc_matrix(plant.incidence()))
        balances = ca.vertcat(incidence @ flow, *(incidence @ (flow * fraction) for fraction in fractions))
        problem = {"x": x, "p": readings, "f": ca.sumsqr((x[measured.tolist()] - readings) / sigma) / 2, "g": balances}
        self._solver = ca.nlpsol(
            "peer", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        )
        self._measured = measured
        self._upper = ca.DM(np.repeat([np.inf] + [1.0] * COMPONENTS, streams))
        self._start = np.repeat([np.median(plant.flow)] + [1 / 3] * COMPONENTS, streams)

    def solve(self, readings: np.ndarray) -> np.ndarray:
        start = self._start.copy()
        start[self._measured] = readings
        return self._solver(x0=start, p=readings, lbx=0, ubx=self._upper, lbg=0, ubg=0)["x"].full().ravel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=30_000)
    parser.add_argument("--unmeasured", type=float, default=0.0, help="share of the variables with no sensor")
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()

    plant = network(round(options.variables / VARIABLES_PER_NODE))
    truth = plant.truth(COMPONENTS)
    sensors = instrumented(truth, unmeasured=options.unmeasured)
    periods = [noisy(sensors, truth, seed) for seed in range(options.rounds + 1)]
    arrays = [np.array(list(readings.values())) for readings in periods]
    column = {name: number for number, name in enumerate(truth)}

    model = plant.flowsheet(COMPONENTS)
    began = time.perf_counter()
    reconciler = dr.Reconciler(model, sensors, estimator="wls")
    first = reconciler.solve(periods[-1])
    own_setup, began = time.perf_counter() - began, time.perf_counter()
    peer = CasadiPeer(plant, np.array([column[s.variable] for s in sensors]), np.array([s.sigma for s in sensors]))
    peer_values = peer.solve(arrays[-1])
    peer_setup = time.perf_counter() - began
    ours = first.variables.loc[list(truth)]
    gap = np.nanmax(np.abs(ours["value"] - peer_values) / ours["sigma"])

    def with_all_statistics(period: int) -> object:
        result = reconciler.solve(periods[period])
        return result.variables, result.sensors, result.balances, result.global_test

    seconds = median_seconds(
        {"own": with_all_statistics, "peer": lambda period: peer.solve(arrays[period])}, options.rounds
    )
    print(machine())
    print(f"{len(truth):,} variables, {len(sensors):,} sensors, simulated; solved by {first.solver}")
    print(f"largest difference between the answers: {gap:.1e} sigma")
    print(f"set-up and first solve: dr_pyomo {own_setup:.2f} s, CasADi {peer_setup:.2f} s")
    print(f"repeated: dr_pyomo with all statistics {seconds['own']:.4f} s, CasADi values only {seconds['peer']:.4f} s")
    print(f"ratio: {seconds['peer'] / seconds['own']:.1f} times faster")


if __name__ == "__main__":
    main()
