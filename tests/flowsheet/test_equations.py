import math
import re

import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dr_pyomo as dr
from dr_pyomo.flowsheet.equations import parse_expression, parse_relation
from dr_pyomo.flowsheet.names import Namespace

MODEL = pyo.ConcreteModel()
MODEL.x = pyo.Var(initialize=3.0)
MODEL.flow = pyo.Var(["A"], initialize=2.0)
NAMES = Namespace.of(MODEL)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x**2", -9),
        ("2**x**2", 512),
        ("12/x/2", 2),
        ("x - 1 - 1", 1),
        ("x**-1 * 1.5e1", 5),
        ("flow['A'] * flow[ A ]", 4),
        ("exp(x) + log(x) + log10(x) + sqrt(x)", math.exp(3) + math.log(3) + math.log10(3) + math.sqrt(3)),
    ],
)
def test_arithmetic(text, value):
    assert pyo.value(parse_expression(text, NAMES)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 9**9**9**9", "too large"),
        ("x = 1/0", "undefined"),
        ("x = __import__('os')", "no function"),
        ("x = x.__class__", "no variable"),
        ("x = flwo[A]", r'Did you mean "flow\[A\]"'),
        ("x = x^2", r"power as \*\*"),
        ("0 <= x <= 1", "takes one"),
        ("1 = 1", "no variable in it"),
        pytest.param("x = " + "(" * 9000, "50 levels", id="nested"),
        pytest.param("x = " + "-" * 9000 + "1", "50 levels", id="signs"),
        pytest.param("x = " + "x+" * 30_000, "limit is 50,000", id="long"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(dr.InputError, match=message):
        parse_relation(text, NAMES)


@given(st.lists(st.sampled_from(re.findall(r"\S+| ", "x x 2 0 .5 1e308 + - * / ** ( ) log( sqrt( = <= [ ` flow[A]"))))
def test_any_text_gives_a_relation_or_an_input_error(tokens):
    try:
        relation = parse_relation("x = " + "".join(tokens), NAMES)
    except dr.InputError:
        return
    assert relation.is_expression_type()
