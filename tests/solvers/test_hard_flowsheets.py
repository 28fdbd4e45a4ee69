"""One kind of failure each. The seeds are those of benchmarks/flowsheets."""

import pytest

import dr_pyomo as dr
from benchmarks.convergence import REFUSED, trial
from benchmarks.flowsheets.checks import judged
from benchmarks.flowsheets.generator import simulated
from dr_pyomo.estimation.period import Period
from dr_pyomo.solvers import damped, extremes
from dr_pyomo.solvers.driver import Driver


def least_squares(seed):
    plant = simulated(seed)
    return dr.reconcile(plant.model, plant.sensors, plant.readings, "wls")


def guesses_for(plant, readings):
    reconciler = dr.Reconciler(plant, [dr.Sensor(name, name, "1%") for name in readings])
    period = Period(reconciler._plant, reconciler._driver, reconciler._plant.snapshot(readings))
    return dict(zip(period.plant.problem.names, period.guesses, strict=True))


@pytest.mark.parametrize("seed", [10048, 10079, 10171])
def test_the_active_set_settles_where_bounds_repeat_the_balances(seed, monkeypatch):
    monkeypatch.setattr(damped, "solve", lambda *_: None)
    assert least_squares(seed).solver == "gauss_newton"


@pytest.mark.parametrize(("seed", "chi2"), [(10095, 468.837), (10120, 3143904568)])
def test_damped_steps_converge_beside_a_gross_error(seed, chi2, monkeypatch):
    monkeypatch.setattr(Driver, "through_ipopt", lambda *_: None)
    assert least_squares(seed).global_test.chi2 == pytest.approx(chi2, rel=1e-4)


def test_a_flow_is_guessed_from_its_own_part_of_the_plant():
    plant = dr.Flowsheet(heat_capacity=4.0)
    plant.large, plant.small = dr.Heater("A", "B"), dr.Heater("C", "D")
    guesses = guesses_for(plant, {"A.flow": 1e6, "C.flow": 1e-6, "A.temperature": 300})
    assert (guesses["B.flow"] / 1e6, guesses["D.flow"] / 1e-6) == pytest.approx((1, 1), rel=0.1)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_variable_with_no_kin_is_sized_by_its_equations(scale):
    plant = dr.Flowsheet(fluid="water", stream_fluids={"steam": ["S"]})
    plant.boiler = dr.Boiler("W", "S", heating_value=45_000)
    guesses = guesses_for(plant, {"S.flow": scale, "S.temperature": 250, "S.pressure": 10, "W.temperature": 90})
    assert 0.01 < guesses["boiler.fuel"] / scale < 1


@pytest.mark.parametrize("is_revived", [True, False])
def test_analysers_that_differ_do_not_prove_that_an_unmetered_feed_is_zero(is_revived, monkeypatch):
    if not is_revived:
        monkeypatch.setattr(extremes, "revived", lambda solution, _: solution)
    assert not trial(10078).flaws
    assert not trial(10137).flaws


@pytest.mark.parametrize(("seed", "flow"), [(1736, "S5.flow"), (2154, "S8.flow")])
def test_nor_is_a_zero_proved_by_balances_that_say_next_to_nothing(seed, flow):
    assert least_squares(seed).variables.status[flow] == "unobservable"


@pytest.mark.parametrize("seed", [1566, 2067, 2520])
def test_a_unit_is_not_stopped_to_be_rid_of_a_wild_reading(seed):
    plant = simulated(seed)
    sound = {tag: value for tag, value in plant.readings.items() if tag not in plant.faulty}
    told = dr.reconcile(plant.model, plant.sensors, sound, "wls")
    result = dr.reconcile(plant.model, plant.sensors, plant.readings)
    assert result.switches == told.switches
    assert result.final_test.chi2 == pytest.approx(told.global_test.chi2, abs=1e-3)


@pytest.mark.parametrize("seed", [1583, 2270])
def test_a_wild_reading_does_not_hide_a_lesser_fault(seed):
    plant = simulated(seed)
    sensors = dr.reconcile(plant.model, plant.sensors, plant.readings).sensors
    assert set(sensors.index[sensors.status == "gross_error"]) == set(plant.faulty)


@pytest.mark.parametrize("seed", [3338, 3956, 4110])
def test_the_flow_meters_are_not_blamed_to_be_rid_of_a_wild_temperature(seed):
    assert not trial(seed).flaws


@pytest.mark.parametrize(("flow", "status"), [(1.5, "unobservable"), (5, "observable")])
def test_a_flow_that_may_be_zero_carries_no_composition_downstream(flow, status):
    plant = dr.Flowsheet(components=["A"], sum_to_one=False)
    plant.pipe = dr.Node(["feed"], ["product"])
    sensors = [dr.Sensor("FI", "feed.flow", 1.0), dr.Sensor("AI", "feed.fraction[A]", 0.01)]
    assert dr.reconcile(plant, sensors, {"FI": flow, "AI": 0.3}).variables.status["product.fraction[A]"] == status


def test_nor_is_the_total_of_two_unknown_branches():
    plant, flows = simulated(6860), ["S1.flow", "S2.flow", "S3.flow"]
    assert set(dr.reconcile(plant.model, plant.sensors, plant.readings).variables.status[flows]) == {"unobservable"}


def test_a_search_in_which_nothing_solves_gives_an_answer_or_a_clear_error():
    assert not trial(1663).flaws.keys() - {REFUSED}


def test_two_huge_flows_that_cancel_do_not_excuse_a_broken_balance():
    assert not judged(simulated(10641), least_squares(10641)).broken


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(10089, id="a runaway coefficient does not excuse a broken balance"),
        pytest.param(965, id="balances are closed to rounding where the scales are too wide"),
        pytest.param(1513, id="an unknown trickle leaves its neighbours unknown"),
        pytest.param(10033, id="an endless recycle does not make its neighbours exact"),
        pytest.param(10721, id="a runaway recycle is reined in"),
        pytest.param(1709, id="a recycle that cannot be reined in is no solution"),
        pytest.param(10660, id="an impossible reading is blamed though nothing checks it"),
        pytest.param(10092, id="one fault that only a bound shows is preferred to three"),
        pytest.param(10316, id="a fit trapped by a bent start is solved afresh"),
        pytest.param(10088, id="a dead thermometer does not switch a heater off"),
    ],
)
def test_a_hard_flowsheet_passes_every_check(seed):
    assert not trial(seed).flaws
