import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dr_pyomo as dr
from benchmarks.flowsheets.checks import judged
from benchmarks.flowsheets.generator import simulated
from benchmarks.peers import CasadiPeer, flat_model
from benchmarks.plants import instrumented, network, noisy
from dr_pyomo.numerics.part import Part
from dr_pyomo.solvers import interior, newton


def partly_measured(nodes, seed, **options):
    plant = network(nodes, seed, **options)
    truth = plant.truth(2)
    sensors = instrumented(truth, seed, 0.3)
    return plant, truth, sensors, noisy(sensors, truth, seed)


@pytest.mark.parametrize(("seed", "header_streams"), [(1, 0), (2, 0), (3, 40)])
def test_it_fits_as_well_as_ipopt_used_directly(seed, header_streams):
    plant, truth, sensors, readings = partly_measured(300, seed, header_streams=header_streams)
    reconciler = dr.Reconciler(plant.flowsheet(2), sensors, "wls")
    result = reconciler.solve(readings)
    measured, sigma = np.flatnonzero([name in readings for name in truth]), np.array([s.sigma for s in sensors])
    theirs = CasadiPeer(plant, measured, sigma).solve(values := np.array(list(readings.values())))
    assert result.solver == "interior_point"
    # The two may end at different local optima in one corner of the plant.
    assert result.global_test.chi2 < (((theirs[measured] - values) / sigma) ** 2).sum() + 2
    assert result.max_residual < 1e-9
    ours = result.variables.loc[list(truth)]
    assert ((ours.value - theirs).abs() / ours.sigma).dropna().quantile(0.98) < 0.01
    assert ours.value.min() >= 0
    assert pickle.loads(pickle.dumps(reconciler)).solve(readings).to_dict() == result.to_dict()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(3, 10), st.integers(0, 1000), st.sampled_from([0.0, 0.6]))
def test_its_statistics_are_those_of_the_fast_path(nodes, seed, correlation):
    plant, _, sensors, readings = partly_measured(nodes, seed)
    pairs = [(sensors[0].tag, sensors[1].tag, correlation)]
    fast = dr.reconcile(plant.flowsheet(2), sensors, readings, "wls", correlations=pairs)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interior, "_SMALLEST_PLANT", 0)
        other = dr.reconcile(plant.flowsheet(2), sensors, readings, "wls", correlations=pairs)
    assert other.global_test.chi2 <= fast.global_test.chi2 + 0.01
    if not (fast.active_limits or other.active_limits):
        np.testing.assert_allclose(other.sensors.reconciled, fast.sensors.reconciled, rtol=1e-4)
        np.testing.assert_allclose(other.sensors.reconciled_sigma, fast.sensors.reconciled_sigma, rtol=1e-2)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_steps_in_parts_end_where_steps_on_the_whole_do(seed, monkeypatch):
    plant, _, sensors, readings = partly_measured(400, seed)
    pairs = [(one.tag, other.tag, 0.4) for one, other in zip(sensors[:200], sensors[-200:], strict=True)]
    reconciler = dr.Reconciler(plant.flowsheet(2), sensors, "wls", correlations=pairs)
    whole, parts = reconciler.solve(readings), []
    monkeypatch.setattr(interior, "_SMALLEST_TO_NARROW", 1000)
    monkeypatch.setattr(interior, "Part", lambda *arguments: parts.append(Part(*arguments)) or parts[-1])
    monkeypatch.setattr(newton, "_LARGEST_FINAL_BARRIER", 1e-5)
    narrowed = reconciler.solve(readings)
    assert parts and narrowed.solver == "interior_point"
    assert narrowed.global_test.chi2 == pytest.approx(whole.global_test.chi2, abs=0.05)
    assert ((narrowed.sensors.reconciled - whole.sensors.reconciled).abs() / whole.sensors.sigma).quantile(0.99) < 0.01


@pytest.mark.parametrize("seed", [5, 6, 13])
def test_parts_of_parts_shrink_in_any_kind_of_plant(seed, monkeypatch):
    for name, value in {
        "SMALLEST_PLANT": 0,
        "SMALLEST_TO_NARROW": 40,
        "LARGEST_SHARE_OF_PART": 0.4,
        "MARGIN": 1,
    }.items():
        monkeypatch.setattr(interior, f"_{name}", value)
    plant = simulated(seed)
    verdict = judged(plant, dr.reconcile(plant.model, plant.sensors, plant.readings, "wls"))
    assert not (verdict.broken or verdict.mislabelled)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_a_part_has_the_rows_and_the_gradient_of_the_whole(seed):
    plant, _, sensors, readings = partly_measured(12, seed)
    reconciler = dr.Reconciler(
        plant.flowsheet(2), sensors, "wls", correlations=[(sensors[0].tag, sensors[-1].tag, 0.5)]
    )
    task, rng = reconciler._period(np.array(list(readings.values())), {}).task, np.random.default_rng(seed)
    functions = task.system.functions
    x, free = rng.uniform(0.1, 0.9, functions.size), rng.random(functions.size) < 0.1
    free[task.objective.layout.columns[0]] = True
    part = Part(task, free, x)
    own, whole, is_free = part.task.system.functions, functions.at(x), ~part.task.pinned
    point = own.at(x[part.columns])
    assert part.columns[is_free].tolist() == np.flatnonzero(free).tolist()
    np.testing.assert_allclose(point.residual, whole.residual[functions.rows_holding(free)], atol=1e-14)
    jacobian = functions.matrix(whole.jacobian).toarray()[np.ix_(part.rows, part.columns)]
    np.testing.assert_allclose(own.matrix(point.jacobian).toarray(), jacobian)
    np.testing.assert_allclose(part.task.objective.gradient(point.x)[is_free], task.objective.gradient(x)[free])


@pytest.mark.parametrize("seed", [1, 2])
def test_one_indexed_variable_fits_as_well_as_named_streams(seed):
    plant, truth, sensors, readings = partly_measured(600, seed)
    variables = dict(zip(truth, (model := flat_model(plant)).x.values(), strict=True))
    flat = dr.reconcile(model, [dr.Sensor(s.tag, variables[s.variable], s.sigma) for s in sensors], readings, "wls")
    named = dr.reconcile(plant.flowsheet(2), sensors, readings, "wls")
    assert flat.global_test.chi2 == pytest.approx(named.global_test.chi2, abs=1)


def test_analysers_that_differ_do_not_stop_an_unmetered_pipe():
    plant, noise = dr.Flowsheet(components=["A"], sum_to_one=False), np.random.default_rng(0)
    for pipe in range(500):
        plant.add_component(f"pipe{pipe}", dr.Node([f"a{pipe}"], [f"b{pipe}"]))
    readings = {f"{end}{pipe}.fraction[A]": noise.normal(0.4, 0.01) for pipe in range(500) for end in "ab"}
    readings |= {"a1.fraction[A]": 0.9, "a2.fraction[A]": 0.6}
    result = dr.reconcile(plant, [dr.Sensor(tag, tag, 0.01) for tag in readings], readings, "wls")
    assert result.solver == "interior_point"
    assert set(result.variables.filter(like=".flow", axis=0).status) == {"unobservable"}
    differences = np.diff(np.reshape(list(readings.values()), (-1, 2)))
    assert result.global_test.chi2 == pytest.approx((differences**2).sum() / (2 * 0.01**2))


def test_an_idle_line_has_no_composition():
    plant, _, sensors, readings = partly_measured(300, 1)
    flowsheet = plant.flowsheet(2)
    flowsheet.idle = dr.Node(["spare"], ["drain"])
    extra = [dr.Sensor("spare", "spare.flow", 1.0), dr.Sensor("AI", "spare.fraction[C0]", 0.01)]
    for reading in (-0.4, 0.0, 0.05):
        result = dr.reconcile(flowsheet, sensors + extra, readings | {"spare": reading, "AI": 0.2}, "wls")
        assert result.solver == "interior_point"
        assert result.variables.loc["drain.flow", ["value", "sigma"]].tolist() == pytest.approx(
            [max(reading, 0), 1], abs=1e-3
        )
        assert result.variables.status["drain.fraction[C0]"] == "unobservable"


def test_a_flow_at_zero_is_not_pinned_down_by_balances_that_its_composition_would_absorb():
    plant = dr.Flowsheet(components=["A"], sum_to_one=False)
    plant.mix = dr.Node(["feed", "side"], ["product"])
    plant.side.fraction["A"].setlb(0.5)
    readings = {"feed.flow": 100, "feed.fraction[A]": 0.30, "product.fraction[A]": 0.29}
    result = dr.reconcile(plant, [dr.Sensor(tag, tag, "2%") for tag in readings], readings, "wls")
    assert result.active_limits == []
    assert result.variables.status[["side.flow", "product.flow"]].tolist() == ["unobservable"] * 2
    assert np.isnan(result.estimate("product.flow - feed.flow").sigma)
