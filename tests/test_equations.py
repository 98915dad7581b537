"""Systems from equations: names, inputs, parameters, outputs, recipes and limits."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from text_guard import no_code_runs

from nlmodes.core.errors import NlmodesError
from nlmodes.models.recipes import from_recipe
from nlmodes.readers.loading import load_model
from nlmodes.system import System
from nlmodes.systems.modes import linear_modes

PENDULUM = {"phi": "w", "w": "-sin(phi) - c*w + u"}


def pendulum(c=0.1, **options):
    return System.from_equations(PENDULUM, parameters={"c": c}, inputs=["u"], **options)


def test_pendulum():
    system = pendulum(guess={"phi": 6.0})
    assert (system.state_names, system.input_names) == (("phi", "w"), ("u",))
    np.testing.assert_allclose(system.rhs([1, 2], [3]), [2, 2.8 - np.sin(1)])
    modes = linear_modes(system)
    np.testing.assert_allclose(modes.fixed_point, [2 * np.pi, 0], atol=1e-12)
    np.testing.assert_allclose(np.sort(modes.eigenvalues), np.sort(np.roots([1, 0.1, 1])))


@pytest.mark.parametrize(
    "name", ["E", "I", "S", "N", "gamma", "lambda", "is", "θ", "e", "pi", "t", "sin", "_x", "nan"]
)
def test_ordinary_names(name):
    state = System.from_equations({name: f"-{name}^2 + sin(0)"})
    parameter = System.from_equations({"x": f"{name}*x"}, parameters={name: 5})
    given = System.from_equations({"x": f"{name}*x"}, inputs=[name])
    assert [state.rhs([2])[0], parameter.rhs([2])[0], given.rhs([2], [7])[0]] == [-4, 10, 14]


def test_letters_that_look_alike_are_one_name():
    system = System.from_equations({"x": "\u00b5 + e\u0301"}, parameters={"\u03bc": 1, "\xe9": 2})
    assert system.rhs([0])[0] == 3


def test_inputs_enter_in_any_way():
    system = System.from_equations(
        {"x": "a*x + sin(b)^2", "y": "k*y"}, inputs=["b", "a", "k"], parameters={"k": -2}
    )
    np.testing.assert_allclose(system.rhs([2, 3], [1, 5, 0.5]), [10 + np.sin(1) ** 2, -4.5])
    assert System.from_equations({"x": "-x"}).n_inputs == 0


def test_definitions_come_in_any_order_and_arguments_hide_states():
    system = System.from_equations(
        {"x": "a", "y": "g(1)"},
        definitions={"a": "2*b", "b": "f(y, x) + k", "f(x, y)": "x - y", "g(y)": "x + y", "k": 0.5},
    )
    np.testing.assert_array_equal(system.rhs([3, 10]), [15, 4])


def test_the_jacobian_of_a_chain_is_sparse_and_exact():
    n = 300
    equations = {f"x{j}": f"x{(j + 1) % n} - 2*x{j} - x{j}^3" for j in range(n)}
    field, x = System.from_equations(equations).field, np.linspace(-1, 1, n)
    assert len(field.indices) == 2 * n
    np.testing.assert_allclose(
        field.matrix(field.jacobians(x[None])[0]).toarray(),
        np.roll(np.eye(n), 1, axis=1) - np.diag(2 + 3 * x**2),
    )


def test_new_parameters_compile_nothing_and_leave_no_stale_result():
    first = pendulum(outputs={"drag": "c*w"})
    for c in np.linspace(0, 1, 20):
        for other in first.with_parameters({"c": c}), pendulum(c, outputs={"drag": "c*w"}):
            assert other.field.rhs == first.field.rhs
            assert other.rhs([0, 1])[1] == -c == -other.output("drag")([0, 1])
            assert other.recipe["parameters"] == {"c": c}
    assert first.rhs([0, 1])[1] == -0.1


def test_only_linear_outputs_become_vectors():
    outputs = {"a": "(phi - 2*w)/c", "b": "phi + 1", "c": "phi*w", "d": "heav(w - 1)", "e": "3"}
    system, x = pendulum(outputs=outputs), np.array([[1.0, 2.0], [3.0, -1.0]])
    values = [system.output(name)(x) for name in outputs]
    np.testing.assert_allclose(values, [[-30, 50], [2, 4], [2, -3], [1, 0], [3, 3]])
    assert [name for name in outputs if system.output(name).vector is not None] == ["a"]


def test_a_recipe_survives_json_and_pickle():
    system = System.from_equations(
        {"z": "a + u", "b": "k*z"},
        parameters={"k": 1.0},
        definitions={"a": "b^2"},
        inputs="u",
        guess={"b": 4},
        outputs={"y": "z*k"},
        name="mine",
    ).with_parameters({"k": 1 / 3})
    plain = json.loads(json.dumps(system.recipe, sort_keys=True))
    for copy in from_recipe(plain), pickle.loads(pickle.dumps(system)):
        assert (copy.name, copy.state_names, list(copy.guess)) == ("mine", ("z", "b"), [0, 4])
        assert list(copy.rhs([3, 2], [1])) == [5, 1]
        assert copy.output("y")([6, 0]) == 2


@pytest.mark.parametrize("key", sorted(pendulum().recipe))
@pytest.mark.parametrize("value", [None, 7, [[1, 2]], {"c": [1, "x"]}])
def test_a_damaged_recipe_is_refused(key, value):
    with pytest.raises(NlmodesError):
        from_recipe(pendulum().recipe | {key: value})


def _doubling(levels):
    functions = {f"f{j}(a)": f"f{j - 1}(a + 1)*f{j - 1}(2*a)" for j in range(1, levels)}
    return {"equations": {"x": f"f{levels - 1}(x)"}, "definitions": functions | {"f0(a)": "a"}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"equations": {"x": "cos(2*t)"}}, r'(?s)equation of x.*time.*inputs = \["u"\]'),
        ({"definitions": {"a": "sin(t)"}, "equations": {"x": "a"}}, "definition of a.*time"),
        ({"equations": {"x": "-gama*x"}, "parameters": {"gamma": 1}}, "of x.*mean 'gamma'"),
        ({"definitions": {"a": "b", "b": "a + x"}}, r"circular \((a -> b -> a|b -> a -> b)\)"),
        ({"definitions": {"f(a)": "f(a - 1)"}}, "circular"),
        ({"parameters": {"x": 1}}, "declared as a state and again as a parameter"),
        ({"parameters": {"a": float("nan")}}, "NaN"),
        ({"parameters": {1: 2}}, "names of the parameters"),
        ({"inputs": ["u", "u"]}, "different names"),
        ({"guess": {"xx": 1}}, "Did you mean 'x'"),
        ({"outputs": {"y": "x + t"}}, "output of y.*no t"),
        ({"equations": {"x": "-x - 9^9^9^9*x^3"}}, r"(?s)overflows.*9\^9\^9\^9.*\n {12}\^$"),
        (
            {"definitions": {"k": "2*exp(a)"}, "equations": {"x": "k*x"}, "parameters": {"a": 1e3}},
            "definition of k.*overflows",
        ),
        ({"equations": {"x": "1/c*x"}, "parameters": {"c": 0}}, "divides by zero"),
        ({"equations": {"x": "x + sqrt(-1)"}}, "undefined"),
        ({"equations": {}}, "no equations"),
        ({"equations": ["-x"]}, "table of names and formulas"),
        ({"equations": {"x": lambda x: x}}, "formula as text"),
        ({"equations": {"=x": "1"}}, "cannot name a state"),
        ({"equations": {f"x{j}": "0" for j in range(50_001)}}, "limit for text is 50,000"),
        ({"equations": {"x": "x+" * 10**6 + "x"}}, "limit for text is 2,000,000"),
        (_doubling(45), "limit of 100,000 operations"),
        (_doubling(2000), "deeper than the limit of 50"),
    ],
)
def test_bad_models_are_refused(arguments, message, monkeypatch):
    monkeypatch.setattr("nlmodes.expressions.graph.MAX_OPERATIONS", 100_000)
    with pytest.raises(NlmodesError, match=message):
        System.from_equations(**{"equations": {"x": "-x"}} | arguments)


def test_definitions_that_double_do_not_expand():
    definitions = {f"a{j}": f"(a{j - 1} + a{j - 1})/2" for j in range(1, 2000)} | {"a0": "x"}
    assert System.from_equations({"x": "-a1999"}, definitions=definitions).rhs([3])[0] == -3


def test_the_guard_of_the_property_tests_notices_code():
    with pytest.raises(AssertionError, match="compile"), no_code_runs():
        compile("1 + 1", "text", "eval")


def test_common_functions_need_no_import_of_sympy():
    script = (
        "import sys; from nlmodes import System\n"
        "System.from_equations({'x': 'sin(x) + x/(1 - exp(-x)) + tanh(x)^2.5'})\n"
        "sys.exit('sympy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


def test_an_infinity_that_does_no_harm_is_accepted():
    system = System.from_equations({"x": "-x + x/exp(a) + min(x, 9^9^9)"}, parameters={"a": 1e3})
    assert system.rhs([2])[0] == 0


def test_an_output_may_hold_an_input():
    system = pendulum(outputs={"relative": "phi - c*u"})
    for copy in system, from_recipe(system.recipe):
        assert copy.output("relative")(np.array([[1.0, 0], [2, 0]]), [[10], [30]]).tolist() == [
            0,
            -1,
        ]


def test_a_long_chain_that_many_equations_share():
    """It is compiled in many parts, and each link is differentiated once."""
    n = 400
    links = {f"d{k + 1}": f"0.5*sin(d{k}) + 0.5*d{k}" for k in range(n)} | {"d0": "x*z"}
    equations = {"x": "-x", "z": "-z"} | {f"y{k}": f"d{k + 1}*y{k}" for k in range(n)}
    field = (system := System.from_equations(equations, definitions=links)).field
    d, slopes = [2.0 * 3.0], [1.0]
    for _ in range(n):
        slopes.append(slopes[-1] * (0.5 * np.cos(d[-1]) + 0.5))
        d.append(0.5 * np.sin(d[-1]) + 0.5 * d[-1])
    x = np.array([2, 3, *np.linspace(1, 2, n)])
    np.testing.assert_allclose(system.rhs(x)[2:], d[1:] * x[2:], rtol=1e-12)
    jacobian = field.matrix(field.jacobians(x[None])[0]).toarray()[2:]
    expected = np.hstack([np.outer(slopes[1:] * x[2:], [3, 2]), np.diag(d[1:])])
    np.testing.assert_allclose(jacobian, expected, rtol=1e-11)


def test_many_values_that_wait_for_a_later_part():
    terms = [f"sin(x + {k})" for k in range(4500)]
    system = System.from_equations({"x": "+".join(terms), "y": "-".join(terms)})
    sines = np.sin(0.5 + np.arange(4500))
    np.testing.assert_allclose(system.rhs([0.5, 0]), [sines.sum(), 2 * sines[0] - sines.sum()])


def test_constraints_from_text_and_from_files_give_one_model(tmp_path):
    direct = System.from_equations(
        {"x": "v", "v": "-y - 0.05*v + u"}, constraints={"y": "2*y + y^3 - x"}, inputs=["u"]
    )
    (tmp_path / "a.toml").write_text(
        'inputs = ["u"]\n[equations]\nx = "v"\nv = "-y - 0.05*v + u"\n'
        '[constraints]\ny = "2*y + y^3 - x"\n'
    )
    (tmp_path / "a.ode").write_text("par u=0\nx'=v\nv'=-y-.05*v+u\n0=2*y+y^3-x\nsolv y=0\n")
    files = [load_model(tmp_path / name, inputs=["u"]) for name in ("a.toml", "a.ode")]
    for system in direct, *files:
        assert system.state_names == ("x", "v", "y")
        assert system.rhs([1, 2, 3], [4]) == pytest.approx([2, 0.9, 32])
        assert linear_modes(system).frequencies == pytest.approx([(0.5 - 0.025**2) ** 0.5])
