"""The grammar, the functions and their derivatives, and what text can never do."""

import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from text_guard import no_code_runs

from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.derivatives import REMEMBERED, sympy_rules
from nlmodes.expressions.operations import ELEMENTARY
from nlmodes.expressions.signals import parse_signal
from nlmodes.system import System


def evaluate(text, x, y=0.0, **options):
    """The value of a formula in x and y by machine code, and its gradient."""
    system = System.from_equations({"x": text, "y": "0"}, **options)
    field, point = system._definition.field, np.array([[x, y]], dtype=float)
    return field.values(point)[0, 0], field.matrix(field.jacobians(point)[0]).toarray()[0]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("-x**2", -9),
        ("x^-2", 1 / 9),
        ("x^-2*9", 1),
        ("x**3", 27),
        ("2^x^2", 512),
        ("2^-x^2", 2.0**-9),
        (".1e+01*x", 3),
        ("80.*x", 240),
        ("007 + x", 10),
        ("1/2*x", 1.5),
        ("12/x/2", 2),
        ("1 - x - 1", -3),
        ("2*-x", -6),
        ("+x - -x", 6),
        ("(-x)^3", -27),
        ("x^0.5", math.sqrt(3)),
        ("2 × x − 1", 5),
        ("x\n  + 1", 4),
        ("log(x)", math.log(3)),
        ("cos(pi*x)", -1),
        ("1 + x > 3", 1),
        ("x > 1 & x < 2 | x == 3", 1),
        ("if(x > 5, 1, 2)", 2),
        ("heav(x - 3) + sign(x - 3)", 1),
        ("mod(-x, 2)", 1),
        ("max(1, x, 2) + min(x, 0)", 3),
    ],
)
def test_formulas_read_as_in_mathematics(text, value):
    assert evaluate(text, 3)[0] == pytest.approx(value, rel=1e-15)
    assert parse_signal(text.replace("max", "M").replace("x", "t").replace("M", "max"))(
        3
    ) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize("name", sorted(ELEMENTARY))
def test_each_function_and_its_derivative(name):
    x, y, h = 1.4 if name == "acosh" else 0.4, -0.7, 1e-6
    two = name == "atan2"

    def f(x, y):
        return getattr(math, name)(*(x, y)[: 1 + two])

    value, gradient = evaluate(f"{name}(x, y)" if two else f"{name}(x)", x, y)
    differences = np.array([f(x + h, y) - f(x - h, y), f(x, y + h) - f(x, y - h)]) / (2 * h)
    assert value == pytest.approx(f(x, y), rel=1e-14)
    np.testing.assert_allclose(gradient, differences, rtol=1e-8)
    assert parse_signal(f"{name}(t, {y})" if two else f"{name}(t)")(x) == pytest.approx(value)


def test_remembered_derivatives_are_those_of_sympy():
    assert {name: sympy_rules(name) for name in REMEMBERED} == REMEMBERED


X, Y = sympy.symbols("x y")


def _larger(parts):
    def binary(symbol, combine):
        return st.tuples(parts, parts).map(
            lambda ab: (symbol.format(ab[0][0], ab[1][0]), combine(ab[0][1], ab[1][1]))
        )

    return st.one_of(
        binary("({} + {})", lambda a, b: a + b),
        binary("({} - {})", lambda a, b: a - b),
        binary("{} * {}", lambda a, b: a * b),
        binary("({} / (2 + sin({})))", lambda a, b: a / (2 + sympy.sin(b))),
        binary("(2 + cos({}))^tanh({})", lambda a, b: (2 + sympy.cos(a)) ** sympy.tanh(b)),
        parts.map(lambda a: (f"(-({a[0]})^2)", -(a[1] ** 2))),
    )


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.recursive(st.sampled_from([("x", X), ("y", Y), ("2.", sympy.S(2))]), _larger, max_leaves=8)
)
def test_random_formulas_agree_with_sympy(formula):
    text, exact = formula
    value, gradient = evaluate(text, 0.3, -0.8)
    expected = [float(e.subs({X: 0.3, Y: -0.8})) for e in (exact, exact.diff(X), exact.diff(Y))]
    np.testing.assert_allclose([value, *gradient], expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    ("text", "x", "value", "slope"),
    [
        ("x*abs(x)", 0, 0, 0),
        ("x*abs(x)", -2, -4, 4),
        ("max(x, 0)^2", -1, 0, 0),
        ("max(x, 0)", 0, 0, 0.5),
        ("x*sqrt(x^2 + y^2)", 0, 0, 0),
        ("abs(x)^1.5*sign(x)", 0, 0, 0),
        ("if(x > 0, sqrt(x), 0)", -1, 0, 0),
        ("1/(1 + exp(-1000*x))", -5, 0, 0),
    ],
)
def test_kinks_and_overflow_leave_finite_derivatives(text, x, value, slope):
    result, gradient = evaluate(text, x)
    assert (result, gradient[0]) == (value, slope)


@pytest.mark.parametrize("offset", [0, 1e-12, -1e-6, 0.19, 0.21, 30])
@pytest.mark.parametrize(
    "text",
    ["0.1*(x + 40)/(1 - exp(-(x + 40)/10))", "(-4 - 0.1*x)/(exp(-0.1*x - 4) - 1)"]
    + ["(x - half)/(k*(1 - exp((half - x)/k)))"],
)
def test_rate_functions_keep_their_digits_at_zero_over_zero(text, offset):
    exact = (X / 10) / (1 - sympy.exp(-X / 10))
    at = {X: sympy.Float(offset or 1e-30, 100)}
    value, gradient = evaluate(text, -40 + offset, parameters={"half": -40, "k": 10})
    assert value == pytest.approx(float(exact.subs(at)), rel=1e-13)
    assert gradient[0] == pytest.approx(float(exact.diff(X).subs(at)), rel=1e-11)


@pytest.mark.parametrize("text", ["log(x)", "max(log(x), 0)", "heav(sqrt(x))", "sign(x^0.5)"])
def test_a_value_outside_a_domain_stays_not_a_number(text):
    assert math.isnan(evaluate(text, -1)[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "expected a number"),
        ("__import__(x)", "unknown function '__import__'"),
        ("x.real", "attributes"),
        ("np.sin(x)", "not np.sin"),
        ("eval(x)", "unknown function 'eval'"),
        ("lambda: 0", "expected an operator"),
        ("[x for x in y]", "no indexing"),
        ("sine(x)", "Did you mean 'sin'"),
        ("2x", r"product needs its \*"),
        ("y(x + 1)", r"product needs its \*"),
        ("1,5*x", "decimal mark"),
        ("e^x", r"exp\(1\)"),
        ("sin", r"write sin\("),
        ("sin(x, y)", "takes 1 argument, not 2"),
        ("(x", "expected '\\)'"),
        ("", "found the end"),
        ("0 < x < 1", "do not chain"),
        ("1e999", "too large"),
        ("(" * 5000 + "x" + ")" * 5000, "limit of 100"),
        ("-" * 5000 + "x", "limit of 100"),
        ("x^" * 5000 + "x", "limit of 100"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_formulas_are_refused_with_their_place(text, message):
    with pytest.raises(NlmodesError, match=f"(?s)In the equation of x: .*{message}"):
        evaluate(text, 1)


def test_huge_powers_and_long_sums_cost_little():
    with pytest.raises(NlmodesError, match="overflows"):
        evaluate("9^9^9^9^9*x", 1)
    assert evaluate("+".join(["x"] * 3000), 1)[0] == 3000


PIECES = [
    *[
        "x",
        "y",
        "t",
        "pi",
        "sin",
        "exp",
        "if",
        "then",
        "else",
        "max",
        "os",
        "open",
        "eval",
        "exec",
        "__import__",
        "__class__",
        "lambda",
    ],
    *[
        "0",
        "1",
        "2.5",
        ".1e+01",
        "80.",
        "1e308",
        "(",
        "(",
        ")",
        ")",
        "+",
        "-",
        "*",
        "/",
        "^",
        "**",
        ",",
        ".",
        ";",
        ":",
        "'",
        '"',
        "[",
        "]",
        "{",
        "}",
        "<",
        "==",
        "&",
        "!",
        "\\",
        "θ",
        "²",
        "٣",
    ],
    " ",
    "\n",
    "\0",
]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=9).map("".join)))
def test_any_text_gives_a_model_or_an_error_and_is_never_run(text):
    for read in (lambda: System.from_equations({"x": text, "y": "x"}), lambda: parse_signal(text)):
        with no_code_runs():
            try:
                result = read()
            except NlmodesError:
                continue
        assert result.n_states == 2 if isinstance(result, System) else np.size(result(1.0)) >= 1
