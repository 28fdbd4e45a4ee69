import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.stats import chi2

import dr_pyomo as dr
from benchmarks.plants import instrumented, network, noisy
from tests.small_plants import meters, tee

READINGS = {"A": 103.0, "B": 60.0, "C": 40.0}


def test_every_statistic_of_one_balance():
    result = dr.reconcile(tee(), meters("ABC"), READINGS)
    assert result.variables.value.tolist() == pytest.approx([102, 61, 41])
    assert result.global_test.chi2 == pytest.approx(3) == 2 * result.objective
    assert result.global_test.p_value == pytest.approx(chi2.sf(3, 1))
    assert result.sensors.test.tolist() == pytest.approx([math.sqrt(3)] * 3)
    assert result.balances.loc["tee.total_balance"].tolist() == pytest.approx([3, math.sqrt(3), math.sqrt(3)])
    expected = np.array([[2, 1, 1], [1, 2, -1], [1, -1, 2]]) / 3
    assert result.covariance(["A.flow", "B.flow", "C.flow"]).to_numpy() == pytest.approx(expected)
    gradient = np.array([-61 / 102**2, 1 / 102, 0])
    assert result.estimate("B.flow / A.flow") == pytest.approx((61 / 102, math.sqrt(gradient @ expected @ gradient)))


def test_an_ordinary_pyomo_model_is_reconciled_and_left_alone():
    model = pyo.ConcreteModel()
    model.flow = pyo.Var([1, 2], initialize=7.0)
    model.gain = pyo.Var(initialize=2.0)
    model.gain.fix()
    model.law = pyo.Constraint(expr=model.flow[2] == model.gain * model.flow[1])
    model.unused = pyo.Constraint(expr=model.flow[1] == 0)
    model.unused.deactivate()
    model.cost = pyo.Objective(expr=model.flow[1])
    readings = pd.Series({"a": 10.0, "b": 21.0})
    result = dr.reconcile(model, [dr.Sensor("a", model.flow[1], 1), dr.Sensor("b", "flow[2]", 1)], readings)
    assert result.variables.value.tolist() == pytest.approx([10.4, 20.8, 2])
    assert result.variables.status["gain"] == "fixed"
    assert (model.flow[1].value, readings.tolist()) == (7.0, [10, 21])


def test_a_result_is_unharmed_by_later_solves():
    reconciler = dr.Reconciler(tee(), meters("ABC"))
    first = reconciler.solve(READINGS)
    reconciler.solve({"A": 5.0})
    assert first.estimate("B.flow - C.flow") == pytest.approx((20, math.sqrt(2)))


def test_a_reconciler_pickles():
    reconciler = dr.Reconciler(tee(), meters("ABC"), kpis={"share": "B.flow / A.flow"})
    expected = reconciler.solve(READINGS).to_dict()
    assert pickle.loads(pickle.dumps(reconciler)).solve(READINGS).to_dict() == expected


def test_intervals_hold_the_truth_95_times_in_100():
    plant = network(6, seed=3)
    truth = plant.truth(2)
    sensors = instrumented(truth, seed=1, unmeasured=0.15, share=0.01)
    reconciler = dr.Reconciler(plant.flowsheet(2), sensors, "wls")
    errors = []
    for seed in range(300):
        variables = reconciler.solve(noisy(sensors, truth, seed)).variables.dropna(subset="value")
        errors += ((variables.value - pd.Series(truth)) / variables.sigma).dropna().tolist()
    assert 0.94 < np.mean(np.abs(errors) < 1.96) < 0.96
