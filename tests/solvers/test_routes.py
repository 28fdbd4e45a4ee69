import json
import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import dr_pyomo as dr
from tests.optional import nl_solver, require
from tests.small_plants import meters, tee

ROUTES = ["ipopt", "cyipopt", "ipopt_executable"]
PLANT = tee(), meters("ABC"), {"A": 103, "B": 60, "C": 40}
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs a shell script or a link")


def command(solver, *options):
    options += tuple(f"{key}={value}" for key, value in require(solver).items())
    arguments = ["reconcile", "parallel_trains", "--solver", solver, "--json", "-"]
    arguments += [f"--solver-option={option}" for option in options]
    return subprocess.run([sys.executable, "-m", "dr_pyomo", *arguments], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("solver", "option"),
    [*((route, "print_level=5") for route in ROUTES), ("bonmin", "bb_log_level=2"), ("scip", "display/verblevel=4")],
)
def test_a_log_that_is_asked_for_stays_out_of_the_json(solver, option):
    done = command(solver, option)
    assert json.loads(done.stdout)["solver"] == solver
    assert len(done.stderr) > 200


@pytest.mark.parametrize("solver", ["auto", *ROUTES, "bonmin", "scip"])
def test_a_bad_option_is_bad_input(solver):
    done = command(solver, "no_such_option=3")
    assert (done.returncode, done.stdout) == (2, "")
    assert "no_such_option" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("solver", ROUTES)
def test_options_reach_the_solver(solver, capfd):
    dr.reconcile(*PLANT, solver=solver, solver_options={**require(solver), "print_level": 5, "tol": 1})
    assert "objective" in capfd.readouterr().out.lower()
    with pytest.raises(dr.InputError, match="tol"):
        dr.reconcile(*PLANT, solver=solver, solver_options={**require(solver), "tol": -1.0})


@pytest.mark.parametrize(("solver", "module"), [("cyipopt", "cyipopt"), ("scip", "pyscipopt")])
def test_a_missing_library_says_how_to_get_it(solver, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dr.InputError, match=f"pip install .*{solver}"):
        dr.reconcile(*PLANT, solver=solver)


@posix_only
def test_the_executable_is_found_on_the_path_or_with_idaes(tmp_path, monkeypatch):
    require("ipopt_executable")
    program, link = nl_solver(), tmp_path / "idaes" / "bin" / "ipopt"
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "idaes"))
    with pytest.raises(dr.InputError, match="idaes get-extensions"):
        dr.reconcile(*PLANT, solver="ipopt_executable")
    link.parent.mkdir(parents=True)
    for place in (link, tmp_path / "ipopt"):
        place.symlink_to(program)
        assert dr.reconcile(*PLANT, solver="ipopt_executable").solver == "ipopt_executable"
        place.unlink()


@posix_only
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("#!/bin/sh\necho libgfortran is missing >&2\nexit 127", "libgfortran"),
        ("#!/bin/sh\n", "no solution"),
        ("x", ""),
    ],
)
def test_a_broken_executable(script, message, write):
    write("ipopt", script).chmod(0o755)
    with pytest.raises(dr.InputError, match=f"{message}.*on the PATH"):
        dr.reconcile(*PLANT, solver="ipopt_executable", solver_options={"executable": Path("ipopt").resolve()})


def solved(solver, right_side, readings, **options):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.y == right_side(m.x))
    sensors = [dr.Sensor(name, name, sigma=1.0) for name in "xy"]
    return dr.reconcile(m, sensors, readings, "wls", solver, solver_options=require(solver) | options)


@pytest.mark.parametrize("solver", ROUTES)
def test_numbers_of_any_type_and_text_with_spaces(solver, tmp_path):
    options = {"max_iter": 1e3, "acceptable_iter": np.int64(9), "tol": "1e-8", "output_file": tmp_path / "the log"}
    assert solved(solver, pyo.exp, {"x": 3, "y": 2}, **options).solver == solver


# Another program's processor clock may not tick at all on so small a problem.
@pytest.mark.parametrize(
    ("solver", "limit"),
    [*((route, {"max_iter": 0}) for route in ROUTES), *((route, {"max_cpu_time": 1e-9}) for route in ROUTES[:2])],
)
def test_a_limit_is_no_solution(solver, limit):
    with pytest.raises(dr.SolveError, match=f"{solver} says.*Maximum"):
        solved(solver, pyo.exp, {"x": 3, "y": 2}, **limit)


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("law", [pyo.sqrt, lambda x: x**1.5])
def test_an_optimum_where_a_derivative_ends_is_found_or_refused(solver, law):
    """At the steepest price, IPOPT's own test of an acceptable point would pass one that is far from it."""
    with suppress(dr.SolveError):
        assert solved(solver, law, {"x": 0.01, "y": -2}).variables.value.tolist() == pytest.approx([0, 0], abs=1e-3)


@posix_only
@pytest.mark.parametrize(
    ("words", "raised"),
    [
        ("Error evaluating constraint 1: can't evaluate pow'(0,0.5)", dr.SolveError),
        ("Setting: -1 is not a valid setting for Option: tol", dr.InputError),
    ],
)
def test_a_program_that_stops_is_quoted(words, raised, write):
    trailer = "echo; echo Exception; echo Error in Initialize" * (raised is dr.InputError)
    write("ipopt", f'#!/bin/sh\necho "{words}"\n{trailer}').chmod(0o755)
    with pytest.raises(raised, match=re.escape(words)):
        dr.reconcile(*PLANT, solver="ipopt_executable", solver_options={"executable": Path("ipopt").resolve()})


@posix_only
@pytest.mark.parametrize(
    ("code", "raised"),
    [("objno 0 300", dr.SolveError), ("objno 0 501", dr.SolveError), ("objno 0 0", dr.SolveError), ("", dr.InputError)],
)
def test_a_program_that_gives_no_values(code, raised, write):
    answer = "\\n".join(["It: failed", "", "Options", *["3", "1", "1", "0", "1", "0", "5", "0"], code])
    write("ipopt", f"#!/bin/sh\nprintf '{answer}' > problem.sol").chmod(0o755)
    with pytest.raises(raised, match="It: failed|no solution"):
        dr.reconcile(*PLANT, solver="ipopt_executable", solver_options={"executable": Path("ipopt").resolve()})
