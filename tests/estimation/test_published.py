import json

import numpy as np
import pytest

import dr_pyomo as dr

PROBLEMS = [
    "cencic_stan", "kantor_bypass_bias", "kim_cstr_parameters", "mitsas_network", "narasimhan_bypass",
    "openmodelica_splitter_heat", "rosenberg_recycle", "serth_heenan_steam", "swartz_heat_exchangers",
    "vdi2048_steam_cycle",
]  # fmt: skip


def as_case(problem):
    lines = [f"{key} = {json.dumps(problem.get(key, []))}" for key in ("equations", "correlations")]
    lines += ["[parameters]", *(f"{name} = {value}" for name, value in problem.get("constants", {}).items())]
    lines += ["[variables]", *(f"{name} = {{}}" for name in problem["variables"]), "[sensors]"]
    for name, stated in problem["variables"].items():
        if "measured" in stated:
            lines.append(f'{name} = {{ variable = "{name}", sigma = {stated["sigma"]}, value = {stated["measured"]} }}')
    return "\n".join(lines)


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_published_problem(shared, write, name, solver):
    problem = json.loads((shared / "problems" / f"{name}.json").read_text())
    expected = problem["computed"]
    case = dr.load_case(write("case.toml", as_case(problem)))
    result = case.reconciler("wls", solver).solve(case.readings)
    variables = result.variables
    for variable, value in expected["reconciled"].items():
        if variable not in expected["unobservable"]:
            sigma = expected["sigma"][variable]
            assert variables.value[variable] == pytest.approx(value, abs=1e-5 * sigma + 1e-9)
            assert variables.sigma[variable] == pytest.approx(sigma, rel=1e-5, abs=1e-9)
    assert set(variables.index[variables.status == "unobservable"]) == set(expected["unobservable"])
    assert set(result.sensors.index[~result.sensors.redundant]) == set(expected["nonredundant"])
    assert result.global_test.chi2 == pytest.approx(expected["chi2"], rel=1e-6)

    structure = case.check()
    assert result.global_test.dof == structure.dof == expected["dof"]
    assert set(structure.unobservable) == set(expected["unobservable"])
    assert set(structure.nonredundant) == set(expected["nonredundant"])


def test_vdi_2048_to_the_printed_digits(root):
    case = dr.load_case(root / "cases/vdi2048_steam")
    result = case.reconciler().solve(case.readings)
    printed = {"mFDKEL": (44.696, 1.611), "mSPL": (44.643, 0.425), "mHK": (70.005, 0.615), "mFD1": (88.714, 0.613)}
    found = result.variables.loc[list(printed), ["value", "sigma"]].to_numpy() * [1, 1.96]
    assert found == pytest.approx(np.array(list(printed.values())), abs=5e-4)
    assert result.solver == "gauss_newton"


def test_franca_study_1_reduction_of_relative_error(root):
    case = dr.load_case(root / "cases/cooler_bypass")
    sensors = case.reconciler("wls").solve(case.readings).sensors
    truth = np.array([100, 64, 36, 64, 36, 100])
    before, after = (np.abs(sensors[column] / truth - 1).sum() for column in ("measured", "reconciled"))
    assert 100 * (1 - after / before) == pytest.approx(21.9, abs=0.05)


def test_the_recycle_case_recovers_what_was_simulated(root):
    case = dr.load_case(root / "cases/cstr_recycle")
    result = case.reconciler().solve(case.readings)
    for name, truth in {"reactor.activity": 0.9, "recycle.flow": 3.0, "effluent.temperature": 80.0}.items():
        assert abs(result.variables.value[name] - truth) < 2.5 * result.variables.sigma[name]
    assert result.global_test.passed
