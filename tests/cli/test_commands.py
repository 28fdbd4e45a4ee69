import json
import subprocess
import sys
from pathlib import Path

import pytest

from dr_pyomo.case.examples import bundled


@pytest.mark.parametrize("name", bundled())
def test_each_example_runs_from_a_copy(run, write, name):
    assert name in run("example")[1]
    assert run("example", name, "copy")[0] == 0
    assert run("check", "copy/case.toml")[0] == 0
    status, out, err = run("reconcile", "copy/case.toml", "--json", "-")
    assert (status, err) == (0, "")
    assert json.loads(out) == json.loads(run("reconcile", name, "--json", "-")[1])
    assert json.loads(out)["max_residual"] < 1e-9


def test_nothing_of_the_users_is_overwritten(run, write):
    write("case.toml", "mine")
    assert run("example", "cooler_bypass", ".")[0] == 2
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("case.toml", "mine")]
    write("r.csv", "tag,value\nF1,5")
    assert run("reconcile", "cooler_bypass", "--readings", "r.csv", "--json", "r.csv")[0] == 2
    assert Path("r.csv").read_text() == "tag,value\nF1,5"


def test_the_table_and_a_json_file(run, write):
    status, out, _ = run("reconcile", "vdi2048_steam", "--json", "result.json")
    assert status == 0
    assert ["mFD1", "88.71", "0.31", "observable"] in [line.split() for line in out.splitlines()]
    assert json.loads(Path("result.json").read_text())["global_test"]["dof"] == 3


def test_users_text_stays_text(run, write):
    case = (
        'name = "[/b]\\u001b[2J"\n[variables]\nx = {}\n[sensors]\n"[red]a" = { variable = "x", sigma = 1, value = 2 }'
    )
    out = run("reconcile", write("case.toml", case))[1]
    assert "[red]a" in out and "[/b]" in out and "\x1b" not in out


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["reconcile", "absent.toml"], 2, "absent.toml: there is no such file"),
        (["reconcile", "cooler_bypass", "--solver", "ipop"], 2, 'Did you mean "ipopt"'),
        (["reconcile", "cooler_bypass", "--json", "absent/r.json"], 2, "cannot be written"),
        (["example", "coler_bypass"], 2, 'Did you mean "cooler_bypass"'),
        (["reconcile", "case.toml"], 3, 'case.toml: the model contradicts itself: "x = 1" and "x = 2"'),
        (["check", "case.toml"], 3, '"x = 1" and "x = 2"'),
    ],
)
def test_failures(run, write, arguments, status, message):
    sensors = '[sensors]\nX = { variable = "x", sigma = 1, value = 1 }'
    write("case.toml", 'equations = ["x = 1", "x = 2"]\n[variables]\nx = {}\n' + sensors)
    code, out, err = run(*arguments)
    assert (code, out) == (status, "")
    assert message in err and err.count("\n") == 1


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dr_pyomo", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reconcile" in done.stdout
    assert not any(f" {package}\n" in done.stderr for package in ("numpy", "pyomo", "casadi", "pandas", "pint"))


def test_a_refused_unit_leaves_standard_output_empty(run, write):
    case = '[units]\ns = { type = "splitter", inlet = "A", outlets = ["B", "C"], split = { B = 0.7, C = 0.7 } }'
    status, out, err = run("reconcile", write("case.toml", case), "--json", "-")
    assert (status, out, err.count("\n")) == (2, "", 1)


def test_a_study_is_repeatable(run):
    arguments = "study", "cooler_bypass", "--runs", 10, "--estimator", "wls,auto", "--size", 10, 20
    scores = json.loads(run(*arguments, "--json", "-")[1])["estimators"]
    assert (scores["wls"]["power"], scores["auto"]["power"]) == (0, 1)
    assert run(*arguments) == run(*arguments) != run(*arguments, "--seed", 1)
    assert run(*arguments, "--faults", 7)[0] == 2
