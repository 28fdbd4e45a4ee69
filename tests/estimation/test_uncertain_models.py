import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

import dr_pyomo as dr
from tests.small_plants import meters, plain_model, tee

# Maquin, Adrot and Ragot's Tables 3 to 7.
EQUATIONS = {
    "residual": [2, 6, 0.8, 90, 3, -2],
    "normalised": [0.32, 1, 1.68, 8.31, 1.45, -0.99],
    "normalised_uncertain": [0.32, 0.35, 0.48, 0.85, 1.45, -0.99],
    "reduction": [1e-5, 0.65, 0.71, 0.9, 1e-5, 1e-5],
    "weight": [119.91, 0.31, 1.9, 0.07, 253.92, 86.94],
}
VARIABLES = {
    "estimate": [66.48, 29.35, 95.83, 60.29, 7.91, 3.05, 2.04, 33.41, 46.88, 22.96, 10.44, 33.41],
    "correction": [3.52, 0.65, 2.17, -0.29, 0.09, -0.05, -0.04, 0.59, 3.11, -1.96, -0.44, -0.41],
    "normalised": [1.48, 0.45, 0.94, -0.13, 0.33, -0.32, -0.47, 0.75, 2.35, -2.51, -0.94, -0.52],
    "normalised_uncertain": [0.72, 0.4, 0.39, -0.05, 0.15, -0.28, -0.4, 0.49, 0.73, -1.84, -0.88, -0.34],
    # The valid test is not in the paper. This is from an independent calculation.
    "test": [0.74, 0.74, 0.34, -0.05, 0.16, -0.60, -0.60, 0.30, 0.96, -1.63, -1.63, -0.22],
}
# An independent maximum-likelihood solution: x1 to x12, then a to d.
JOINT = [69.1554, 29.8449, 99.0003, 60.1614, 7.9745, 3.0066, 2.0072, 32.2602, 49.9410, 22.0273, 10.2329, 32.2602]
JOINT += [4.8704, 2.4750, 6.2066, 2.8046]
JOINT_SIGMA = [2.853, 1.453, 2.957, 2.949, 0.386, 0.149, 0.099, 0.829, 1.499, 0.812, 0.477, 0.829]
JOINT_SIGMA += [0.560, 0.234, 1.559, 1.009]


@pytest.fixture
def paper(root):
    return dr.load_case(root / "cases" / "uncertain_model")


def test_the_papers_tables(paper):
    result = dr.penalty_method(paper.model, paper.sensors, paper.readings)
    for table, printed in ((result.equations, EQUATIONS), (result.variables, VARIABLES)):
        for column, values in printed.items():
            assert table[column].tolist() == pytest.approx(values, abs=0.01), column
    assert result.contributions.sum().tolist() == pytest.approx((-result.variables.correction).tolist())
    assert result.contributions.iloc[0, 3:].eq(0).all()


def test_the_sensitivity_is_the_slope_of_the_penalised_optimum(paper):
    result = dr.penalty_method(paper.model, paper.sensors, paper.readings)
    weights, precision = np.diag(result.equations.weight_squared), np.diag([s.sigma**-2.0 for s in paper.sensors])

    def optimum(a, b, c, d):
        rows = [{1: 1, 2: 1, 3: -1}, {3: 1, 4: -1, 5: -a}, {5: 1, 6: -1, 7: -b}, {4: 1, 8: -c, 9: d}]
        rows += [{8: 1, 10: -1, 11: -1}, {10: 1, 11: 1, 12: -1}]
        matrix = np.array([[row.get(column, 0) for column in range(1, 13)] for row in rows])
        return np.linalg.solve(precision + matrix.T @ weights @ matrix, precision @ result.variables.measured)

    nominal = np.array([4, 2.1, 5, 4])
    slopes = [(optimum(*(nominal + step)) - optimum(*(nominal - step))) / 2e-3 for step in 1e-3 * np.eye(4)]
    assert pytest.approx(np.array(slopes), abs=1e-4) == result.sensitivity.to_numpy().T


def test_the_penalty_method_on_exact_and_dependent_equations_is_least_squares():
    plant = tee()
    plant.again = pyo.Constraint(expr=2 * plant.A.flow == 2 * plant.B.flow + 2 * plant.C.flow)
    arguments = plant, meters("ABC"), {"A": 103, "B": 60, "C": 40}
    assert dr.penalty_method(*arguments).variables.estimate.tolist() == pytest.approx([102, 61, 41], abs=1e-4)
    halved = dr.penalty_method(*arguments, reductions={"tee.total_balance": 0.5})
    assert halved.equations.remaining.tolist() == pytest.approx([1.5])
    closed = dr.penalty_method(plant, meters("ABC"), {"A": 100, "B": 60, "C": 40})
    assert closed.variables.sigma.tolist() == pytest.approx([math.sqrt(2 / 3)] * 3)


def test_the_penalty_method_refuses_what_it_cannot_do():
    with pytest.raises(dr.InputError, match="one reading of each variable, unlike C.flow"):
        dr.penalty_method(tee(), meters("AB"), {"A": 1, "B": 1})
    large = plain_model(*(names := [f"x{number}" for number in range(2001)]))
    large.total = pyo.Constraint(expr=sum(large.component(name) for name in names) == 1)
    with pytest.raises(dr.InputError, match="up to 2,000 variables"):
        dr.penalty_method(large, [dr.Sensor(name, name, 1) for name in names], dict.fromkeys(names, 1))
    model = plain_model("x", "y")
    model.curve = pyo.Constraint(expr=model.y == model.x**2)
    with pytest.raises(dr.InputError, match="linear equations, unlike curve"):
        dr.penalty_method(model, [dr.Sensor(name, name, 1) for name in "xy"], {"x": 2, "y": 4})


@pytest.mark.parametrize("estimator", ["wls", "auto"])
def test_the_joint_estimate(paper, estimator):
    result = paper.reconciler(estimator).solve(paper.readings)
    assert result.variables.value.tolist() == pytest.approx(JOINT, abs=1e-3)
    assert result.variables.sigma.tolist() == pytest.approx(JOINT_SIGMA, abs=1e-3)
    assert (result.global_test.chi2, result.global_test.dof) == (pytest.approx(3.8802, abs=1e-3), 6)
    assert list(result.sensors.index) == list(paper.readings)
    assert result.parameters.status.tolist() == ["identified"] * 2 + ["partly_identified"] * 2
    assert paper.check().unidentified == ["c", "d"]


def test_a_study_draws_the_priors_too(paper):
    scores = dr.study(paper.model, paper.sensors, paper.readings, ["wls"], runs=60, faults=0)
    assert 0.9 < scores.coverage["wls"] < 0.98


def orifice(kind="param", sigma=0.1):
    model = plain_model("flow", "drop")
    model.k = pyo.Param(initialize=2.0, mutable=True) if kind == "param" else pyo.Var(initialize=2.0)
    if kind == "fixed":
        model.k.fix()
    model.law = pyo.Constraint(expr=model.drop == (2 * model.k) / 2 * model.flow)
    dr.uncertain(model.k, sigma)
    return model, [dr.Sensor("F", "flow", 1e-6), dr.Sensor("D", "drop", 1.0)]


@pytest.mark.parametrize("kind", ["param", "fixed", "free"])
def test_any_kind_of_parameter_is_estimated_and_the_model_is_left_alone(kind):
    model, sensors = orifice(kind, "5%")
    reconciler = pickle.loads(pickle.dumps(dr.Reconciler(model.clone(), sensors)))
    result = reconciler.solve({"F": 10, "D": 22})
    assert result.estimate("k") == pytest.approx((2.1, 0.1 / math.sqrt(2)))
    assert result.parameters.loc["k", ["prior", "prior_sigma", "test"]].tolist() == pytest.approx([2, 0.1, 2**0.5])
    assert reconciler.solve({"F": 10, "D": 22}, parameters={"k": 2.2}).estimate("k").value == pytest.approx(2.2)
    assert dr.reconcile(model, sensors, {"F": 10, "D": 22}).estimate(2 * model.k).value == pytest.approx(4.2)
    assert model.k.value == 2
    result.apply_to(model)
    assert model.k.value == pytest.approx(2.1)
    assert dr.reconcile(model, sensors, {"F": 10, "D": 22}).parameters.prior["k"] == 2


@pytest.mark.parametrize("relation", ["==", "<=", "ranged"])
def test_a_parameter_on_the_right_hand_side(relation):
    model = plain_model("x")
    model.limit = pyo.Param(initialize=10.0, mutable=True)
    model.rule = pyo.Constraint(
        expr={"==": model.x == model.limit, "<=": model.x <= model.limit, "ranged": (0, model.x, model.limit)}[relation]
    )
    dr.uncertain(model.limit, 1.0)
    result = dr.reconcile(model, [dr.Sensor("limit", "x", 1.0)], {"limit": 12})
    assert result.variables.value.tolist() == pytest.approx([11, 11])


def test_a_parameter_in_a_bound():
    model = pyo.ConcreteModel()
    model.capacity = pyo.Param(initialize=60.0, mutable=True)
    model.x = pyo.Var(bounds=(0, model.capacity))
    dr.uncertain(model.capacity, 5.0)
    assert dr.reconcile(model, [dr.Sensor("X", "x", 1.0)], {"X": 63}).estimate("x").value == pytest.approx(63 - 3 / 26)


def test_shared_parameters_keep_their_correlation(paper):
    arguments, correlations = (paper.model, paper.sensors), [("c", "d", -0.5)]
    alone = dr.reconcile(*arguments, paper.readings, correlations=correlations)
    together = dr.reconcile_together(*arguments, [paper.readings, {}], correlations=correlations)
    assert together.parameters.value.tolist() == pytest.approx(alone.parameters.value.tolist(), rel=1e-5)


def test_parameters_that_the_readings_cannot_identify():
    for sigma, value in ((0.1, 2.0), (None, math.nan)):
        result = dr.reconcile(*orifice(sigma=sigma), {"F": 10})
        assert result.parameters.status["k"] == "unidentified"
        assert result.parameters.value["k"] == pytest.approx(value, nan_ok=True)
        assert "say nothing of: k" in result.summary()


def test_a_wrong_prior_is_blamed_before_two_meters():
    model, sensors = orifice()
    sensors += [dr.Sensor("F2", "flow", 0.1), dr.Sensor("D2", "drop", 1.0)]
    result = dr.reconcile(model, sensors, {"F": 10, "F2": 10, "D": 40, "D2": 40})
    assert [(finding.kind, finding.candidates) for finding in result.findings] == [("parameter", ["k"])]
    assert result.estimate("k").value == pytest.approx(4)
    assert "The stated value of k is 2.00 ± 0.12 too low" in result.summary()


@pytest.mark.parametrize(
    ("mark", "message"),
    [
        (lambda m: dr.uncertain(m.constant, 1), "mutable=True"),
        (lambda m: dr.uncertain("x", 1), "not its name"),
        (lambda m: dr.uncertain(m.x, 1), "x: it has no value"),
        (lambda m: dr.uncertain(m.zero, "5%"), "no sigma"),
        (lambda m: dr.soften(m.x, 1), "no bounds"),
    ],
)
def test_bad_marks(mark, message):
    model = plain_model("x")
    model.constant, model.zero = pyo.Param(initialize=1), pyo.Param(initialize=0, mutable=True)
    with pytest.raises(dr.InputError, match=message):
        mark(model)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), count=st.integers(2, 6), has_prior=st.booleans())
def test_periods_share_parameters_as_in_a_direct_regression(seed, count, has_prior):
    model = plain_model("x", "y")
    model.a, model.b = pyo.Param(initialize=2.0, mutable=True), pyo.Var(initialize=1.0)
    model.line = pyo.Constraint(expr=model.y == model.a * model.x + model.b)
    dr.uncertain(model.a, 0.3 if has_prior else None)
    dr.uncertain(model.b)
    rng, x = np.random.default_rng(seed), np.linspace(5, 20, count)
    periods = pd.DataFrame({"X": x + 0.1 * rng.normal(size=count), "Y": 2.2 * x + 3 + 0.2 * rng.normal(size=count)})
    result = dr.reconcile_together(model, [dr.Sensor("X", model.x, 0.1), dr.Sensor("Y", "y", 0.2)], periods, "wls")

    def errors(v):
        prior = [(v[0] - 2) / 0.3] * has_prior
        return np.concatenate([(v[2:] - periods.X) / 0.1, (v[0] * v[2:] + v[1] - periods.Y) / 0.2, prior])

    direct = least_squares(errors, [2, 1, *x], jac="3-point", xtol=1e-14, ftol=1e-14)
    found = result.variables.loc[["a", "b", *(f"period[{n}].x" for n in range(count))]]
    assert found.value.tolist() == pytest.approx(direct.x, abs=1e-5)
    assert found.sigma.tolist() == pytest.approx(np.linalg.inv(direct.jac.T @ direct.jac).diagonal() ** 0.5, rel=1e-4)
    assert list(result.parameters.index) == ["a", "b"] and result.estimate("2 * a").value == 2 * found.value["a"]


def test_periods_share_a_units_variable_even_if_it_is_stopped_in_one():
    plant = dr.Flowsheet(heat_capacity=4.0, uom={"flow": "kg/s", "temperature": "degC"})
    plant.heater = dr.Heater("A", "B", switch={"tag": "XS"})
    plant.heater.ua = pyo.Var()
    plant.heater.transfer = pyo.Constraint(expr=plant.heater.duty == plant.heater.ua * (150 - plant.B.temperature))
    sensors = [dr.Sensor("F", "A.flow", 36, uom="kg/h"), dr.Sensor("T1", "A.temperature", 0.1, value=20)]
    sensors.append(dr.Sensor("T2", "B.temperature", 0.1))
    periods = {"mon": {"XS": 1, "F": 3600, "T2": 85}, "tue": {"XS": 0, "F": 0}, "wed": {"XS": "on", "T2": 46}}
    result = dr.reconcile_together(plant, sensors, periods, shared=["heater.ua"])
    assert result.variables.value[["heater.ua", "period[wed].A.flow"]].tolist() == pytest.approx([4, 4])
    assert result.switches == {"period[mon].heater": True, "period[tue].heater": False, "period[wed].heater": True}
