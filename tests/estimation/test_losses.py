from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.optimize import minimize

import dr_pyomo as dr
from benchmarks import published
from benchmarks.plants import instrumented, network, noisy
from tests.small_plants import meters, plain_model, tee

each_loss = pytest.mark.parametrize("kind", published.COOLER_REFERENCE)


@each_loss
def test_shape_and_efficiency(kind):
    loss, e = kind(), np.linspace(-12, 12, 200)
    assert loss.psi(e) == pytest.approx((loss.rho(e + 1e-6) - loss.rho(e - 1e-6)) / 2e-6, abs=1e-6)
    assert loss.psi(e) == pytest.approx(e * loss.weights(e))
    assert [loss.rho(0.0), loss.weights(0.0)] == pytest.approx([0, 1])
    assert np.isfinite([loss.rho(1e40), loss.weights(1e40)]).all()
    assert 100 * loss.efficiency == pytest.approx(published.COOLER_REFERENCE[kind][0], abs=0.01)
    assert kind(efficiency=0.9).efficiency == pytest.approx(0.9, abs=1e-4)


@each_loss
@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_the_cooler_studies(kind, solver):
    _, rer, *objectives = published.COOLER_REFERENCE[kind]
    assert published.cooler_rer(kind()) == pytest.approx(rer, abs=0.06)
    for study, objective in zip(published.COOLER_STUDY_2, objectives, strict=True):
        result = published.cooler_study_2(kind(), study, solver)
        assert result.objective == pytest.approx(objective, abs=1e-4)
        assert sorted(sorted(f.candidates) for f in result.findings) == [["F2"], ["F7", "T2", "T4", "T7", "T8"]]
        assert result.solver == ("ipopt" if solver == "ipopt" else "gauss_newton")


def test_the_petroleum_readings_give_the_best_known_optimum():
    case, _, loss = published.petroleum("A")
    reconciled = case.reconciler(loss).solve(case.readings).sensors.reconciled
    assert reconciled.tolist() == pytest.approx(published.PETROLEUM_OPTIMUM, abs=1e-3)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([dr.Tukey, dr.Welsch, dr.Cauchy, dr.Hampel, dr.ContaminatedNormal]))
def test_no_start_finds_a_better_optimum(seed, kind):
    plant, rng = network(4, seed, reach=2), np.random.default_rng(seed)
    truth = plant.truth(0)
    sensors = instrumented(truth, share=0.005)
    readings = noisy(sensors, truth, seed)
    for sensor in rng.choice(sensors, 2, replace=False):
        readings[sensor.tag] += rng.uniform(4, 15) * sensor.sigma
    sigma, loss = np.array([sensor.sigma for sensor in sensors]), kind()
    y, free = np.array(list(readings.values())) / sigma, null_space(plant.incidence().toarray() * sigma)
    best = np.inf
    for released in (set(c) for count in range(3) for c in combinations(range(len(y)), count)):
        kept = [number for number in range(len(y)) if number not in released]
        start = np.linalg.lstsq(free[kept], y[kept], rcond=None)[0]
        found = minimize(lambda z: loss.rho(y - free @ z).sum(), start, jac=lambda z: -loss.psi(y - free @ z) @ free)
        best = min(best, found.fun) if (free @ found.x >= 0).all() else best
    assert dr.reconcile(plant.flowsheet(0), sensors, readings, loss).objective < best + 1e-4


@each_loss
def test_bounds_and_correlations(kind):
    readings, linked = {"A": 10.0, "B": 10.1, "C": -0.05}, [("A", "B", 0.5)]
    least_squares = dr.reconcile(tee(), meters("ABC"), readings, "wls", correlations=linked)
    result = dr.reconcile(tee(), meters("ABC"), readings, kind(), correlations=linked)
    assert result.variables.value.tolist() == pytest.approx(least_squares.variables.value.tolist(), abs=1e-3)
    assert result.objective == pytest.approx(least_squares.objective, rel=0.15)
    assert result.active_limits == ["C.flow >= 0"]


def test_a_rejected_reading_does_not_pull_on_the_one_it_is_correlated_with():
    sensors = [dr.Sensor(tag, "x", 1.0) for tag in "abcd"]
    readings, linked = {"a": 40, "b": 10.2, "c": 10, "d": 9.8}, [("a", "b", 0.8)]
    for estimator in ("tukey", "auto", "serial_elimination"):
        result = dr.reconcile(plain_model("x"), sensors, readings, estimator, correlations=linked)
        assert result.variables.value["x"] == pytest.approx(10, abs=1e-4)


def test_a_users_own_loss():
    class GemanMcClure(dr.Loss):
        def rho(self, e):
            return e**2 / 2 / (1 + (e / self.c) ** 2)

        def weights(self, e):
            return (1 + (e / self.c) ** 2) ** -2

    sensors = [dr.Sensor(tag, "x", 1.0) for tag in "abc"]
    result = dr.reconcile(plain_model("x"), sensors, {"a": 9, "b": 11, "c": 500}, GemanMcClure(efficiency=0.95))
    assert (result.estimator, result.variables.value["x"]) == ("geman_mc_clure", pytest.approx(10, abs=1e-3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dr.Huber(-1), "greater than 0"),
        (lambda: dr.Huber(efficiency=95), "between 0.6"),
        (lambda: dr.Huber(1.0, efficiency=0.9), "one of them"),
        (lambda: dr.ContaminatedNormal(1.5), "between 0 and 1"),
        (lambda: dr.ContaminatedNormal(spread={"Z": 5}), 'no sensor "Z"'),
        (lambda: "tuckey", 'Did you mean "tukey"'),
    ],
)
def test_bad_losses(make, message):
    with pytest.raises(dr.InputError, match=message):
        dr.Reconciler(tee(), meters("ABC"), make())
