"""An `ipopt` program, or any other that reads AMPL's NL files."""

import os
import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.repn.plugins.nl_writer import NLWriter

from dr_pyomo.errors import InputError, quoted
from dr_pyomo.numerics.linearisation import System
from dr_pyomo.numerics.shapes import ARITHMETIC, FUNCTIONS, Algebra
from dr_pyomo.solvers.elastic import OPTIONS, Elastic, Outcome
from dr_pyomo.solvers.minlp import Options
from dr_pyomo.solvers.process import run_solver

# AMPL's codes below this mean solved, at least nearly.
_UNSOLVED = 200
_REMEDY = (
    "Put ipopt on the PATH, run `idaes get-extensions`, or give its path as the solver option executable. "
    "The solver ipopt needs none of that."
)


def _extreme(kind: Any, *terms: Any) -> Any:
    """The NL writer has no minimum or maximum."""
    result = terms[0]
    for term in terms[1:]:
        result = pyo.Expr_if(result <= term, *((term, result) if kind is MaxExpression else (result, term)))
    return result


_PYOMO: Algebra = {
    **ARITHMETIC,
    **{name: getattr(pyo, name) for name in FUNCTIONS},
    "max": partial(_extreme, MaxExpression),
    "min": partial(_extreme, MinExpression),
    "if": pyo.Expr_if,
}


def _find(stated: object) -> str:
    if stated is not None:
        if not (path := shutil.which(os.path.expanduser(str(stated)))):
            raise InputError(f"{quoted(stated)} is no program that can be run. {_REMEDY}", "solver options")
        return os.path.abspath(path)
    usual = Path(os.environ.get("LOCALAPPDATA", ""), "idaes") if os.name == "nt" else Path("~/.idaes").expanduser()
    if not (path := shutil.which("ipopt") or shutil.which("ipopt", path=Path(os.getenv("IDAES_DATA", usual), "bin"))):
        raise InputError(f"the solver ipopt_executable finds no program called ipopt. {_REMEDY}")
    return os.path.abspath(path)


def _as_pyomo(elastic: Elastic) -> Any:
    scaled, size, count = elastic.scaled, len(elastic.slope), len(elastic.price)
    model = pyo.ConcreteModel()
    model.unknowns = pyo.Var(range(len(elastic.start)))
    unknowns = list(model.unknowns.values())
    for unknown, lower, upper, start in zip(unknowns, elastic.lower, elastic.upper, elastic.start, strict=True):
        unknown.bounds = (float(lower), float(upper))
        unknown.set_value(float(start), skip_validation=True)
    z, surplus, shortfall = unknowns[:size], unknowns[size : size + count], unknowns[size + count :]
    x = [c + s * step for c, s, step in zip(scaled.point.x.tolist(), scaled.scale.tolist(), z, strict=True)]
    rows = zip(elastic.functions.expressions(x, _PYOMO), scaled.row_scale.tolist(), surplus, shortfall, strict=True)
    model.rows = pyo.ConstraintList(rule=iter([row / norm - over + under == 0 for row, norm, over, under in rows]))
    terms = [s * u + w / 2 * u**2 for s, w, u in zip(elastic.slope.tolist(), elastic.weight.tolist(), z, strict=True)]
    pairs = zip(elastic.coupling.tolist(), *scaled.task.objective.layout.coupled, strict=True)
    terms += [coupling / (1 + int(one == other)) * z[one] * z[other] for coupling, one, other in pairs]
    terms += [price * slack for price, slack in zip(2 * elastic.price.tolist(), surplus + shortfall, strict=True)]
    model.cost = pyo.Objective(expr=sum(terms))
    return model


def _answer(text: str) -> tuple[str, list[float], int]:
    """A SOL file's message, values and code. Pyomo's reader drops the values of a failure, and takes no code for 0."""
    message, _, rest = text.partition("Options\n")
    numbers, _, ending = rest.partition("objno")
    words = numbers.split()
    options = int(words[0]) - 2 * (int(words[0]) > 4)
    values = words[len(words) - int(words[options + 4]) :]
    return " ".join(message.split()), list(map(float, values)), int(ending.split()[1])


def _line(key: str, value: object) -> str:
    return f'{key} "{value}"\n' if " " in str(value) else f"{key} {value}\n"


class Executable:
    def __init__(self, system: System, options: Options) -> None:
        if system.functions.opaque:
            raise InputError(
                "another program cannot call this model's Python functions or libraries. Use the solver auto or ipopt."
            )
        self._options = dict(options)
        self._program = _find(self._options.pop("executable", None))

    def run(self, elastic: Elastic) -> Outcome:
        model = _as_pyomo(elastic)
        with tempfile.TemporaryDirectory(prefix="dr_pyomo_") as name:
            folder = Path(name)
            with (folder / "problem.nl").open("w", newline="") as file:
                written = NLWriter().write(model, file, linear_presolve=False, scale_model=False)
            options = {**OPTIONS, **self._options}
            (folder / "ipopt.opt").write_text("".join(map(_line, options, options.values())), encoding="utf-8")
            try:
                said = run_solver([self._program, "problem.nl", "-AMPL"], folder, bool(options["print_level"]))
            except OSError as error:
                raise self._broken(str(error.strerror)) from None
            try:
                message, found, code = _answer((folder / "problem.sol").read_text(errors="replace"))
            except (OSError, ValueError, IndexError):
                # AMPL's library ends the program at a point where a function has no derivative.
                if "can't evaluate" in said:
                    return Outcome(elastic.reached(elastic.start), False, said)
                raise self._broken(said or "it wrote no solution") from None
        unknowns, is_whole = elastic.start.copy(), len(found) == len(written.variables)
        if is_whole:
            unknowns[[variable.index() for variable in written.variables]] = found
        return Outcome(elastic.reached(unknowns), is_whole and 0 <= code < _UNSOLVED, message)

    def _broken(self, cause: str) -> InputError:
        options = "Check the solver options. " * bool(self._options)
        return InputError(f"{self._program} did not solve the problem ({cause}). {options}{_REMEDY}")
