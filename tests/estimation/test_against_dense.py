"""Random plants with unmeasured variables and dependent rows, against a dense SVD."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dr_pyomo as dr
from benchmarks.plants import instrumented, network, noisy
from tests import dense


def assert_agrees(model, sensors, readings, correlations, truth):
    result = dr.reconcile(model, sensors, readings, "wls", correlations=correlations)
    # The reference knows no bounds.
    assume(not result.active_limits)
    dense.solved_state(model, result)
    expected = dense.reference(model, sensors, readings, correlations, size=truth)
    assume(not expected.gray)
    found = result.variables.loc[expected.names]
    assert (found.status == "unobservable").tolist() == expected.unobservable.tolist()
    assert found.value.isna().tolist() == expected.unobservable.tolist()
    size = np.array([truth[name] for name in expected.names])
    assert found.sigma.to_numpy() / size == pytest.approx(expected.sigma / size, rel=1e-4, abs=1e-8, nan_ok=True)
    assert expected.step_in_sigmas < 1e-4
    assert result.max_residual < 1e-9
    assert result.global_test.dof == expected.dof
    assert result.global_test.chi2 == pytest.approx(expected.chi2, abs=1e-8)
    for tag, redundancy in expected.redundancy.items():
        if not 1e-9 < redundancy < 1e-3:
            assert result.sensors.redundant[tag] == (redundancy > 1e-6)
    known = np.flatnonzero(~expected.unobservable)[:4]
    covariance = result.covariance([expected.names[number] for number in known]).to_numpy()
    units = np.outer(size[known], size[known])
    assert covariance / units == pytest.approx(expected.covariance[np.ix_(known, known)] / units, rel=1e-4, abs=1e-9)


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.integers(2, 12), st.sampled_from([0, 3]), st.sampled_from([1e-9, 1.0, 1e9]))
def test_flowsheets(seed, nodes, components, scale):
    plant = network(nodes, seed, reach=3)
    truth = {name: value * (scale if "flow" in name else 1) for name, value in plant.truth(components).items()}
    # Fractions that sum to one make each node's balances dependent, and so does a balance around the whole plant.
    model = plant.flowsheet(components, sum_to_one=True)
    signs = plant.incidence().sum(axis=0)
    model.overall = pyo.Constraint(expr=sum(n * model.stream(f"S{s}").flow for s, n in enumerate(signs) if n) == 0)
    sensors = instrumented(truth, seed, unmeasured=0.3, share=0.005)
    assume(len(sensors) > 2)
    correlations = [(sensors[0].tag, sensors[1].tag, 0.6), (sensors[1].tag, sensors[-1].tag, -0.3)][: seed % 3]
    assert_agrees(model, sensors, noisy(sensors, truth, seed), correlations, truth)


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(4, 25))
def test_linear_models(seed, count):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-2, 3, (count // 2, count)) * (rng.random((count // 2, count)) < 0.3)
    rows = np.vstack([rows, rng.integers(-1, 2, (3, len(rows))) @ rows])
    size = 10.0 ** rng.uniform(-4, 4, count)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(count))
    model.rows = pyo.ConstraintList()
    for row in rows[rows.any(axis=1)]:
        model.rows.add(sum(int(n) / size[j] * model.x[j] for j, n in enumerate(row) if n) == int(row.sum()))
    truth = {f"x[{j}]": size[j] for j in range(count)}
    sensors = instrumented(truth, seed, unmeasured=0.3)
    assume(sensors and len(model.rows))
    assert_agrees(model, sensors, noisy(sensors, truth, seed), [], truth)
