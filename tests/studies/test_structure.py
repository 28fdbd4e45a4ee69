import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dr_pyomo as dr
from benchmarks.plants import instrumented, network
from tests import dense
from tests.small_plants import meters, tee


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 10), st.sampled_from([0, 2]))
def test_with_no_data_it_agrees_with_a_dense_svd_at_the_true_state(seed, nodes, components):
    plant = network(nodes, seed, reach=3)
    truth, model = plant.truth(components), plant.flowsheet(components)
    sensors = instrumented(truth, seed, unmeasured=0.3)
    structure = dr.check(model, sensors)
    for name, value in truth.items():
        model.find_component(name).set_value(value)
    expected = dense.reference(model, sensors, truth)
    assert structure.dof == expected.dof
    assert structure.unobservable == [n for n, u in zip(expected.names, expected.unobservable, strict=True) if u]
    assert structure.nonredundant == [tag for tag, redundancy in expected.redundancy.items() if redundancy < 1e-9]


def test_readings_only_choose_which_sensors_count(root):
    case = dr.load_case(root / "cases/cstr_recycle")
    assert dr.check(case.model, case.sensors) == case.check()
    structure = dr.check(tee(), meters("ABC"), {"A": 5}, kpis={"share": "B.flow/A.flow", "sum": "B.flow+C.flow"})
    assert (structure.unread, structure.unobservable) == (["B", "C"], ["B.flow", "C.flow", "share"])


def test_dependent_equations_are_named():
    plant = tee()
    plant.loop, plant.back = dr.Node(["X"], ["Y"]), dr.Node(["Y"], ["X"])
    structure = dr.check(plant)
    assert (structure.dependent, structure.dependent_equations) == (1, ["loop.total_balance", "back.total_balance"])


def test_a_contradiction_shows_before_any_data():
    plant = tee()
    plant.gain = pyo.Constraint(expr=plant.B.flow + plant.C.flow == plant.A.flow + 1)
    with pytest.raises(dr.SolveError, match='"tee.total_balance" and "gain"'):
        dr.check(plant, meters("ABC"))
