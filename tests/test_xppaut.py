"""XPPAUT files. The values of formulas are those that XPPAUT 6.11 prints for them."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from text_guard import no_code_runs

from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.models import hodgkin_huxley
from nlmodes.models.recipes import from_recipe
from nlmodes.readers.loading import load_model
from nlmodes.systems.modes import linear_modes

HH = Path(__file__).parent / "data" / "models" / "hh.ode"
pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("ode") / "model.ode"

    def load(text, **options):
        path.write_bytes(text.encode())
        return load_model(path, **options)

    return load


def test_hodgkin_huxley():
    system = load_model(HH, inputs=["i"])
    assert (system.state_names, system.input_names) == (("V", "m", "h", "n"), ("I",))
    assert system.output_names == ("sodium", "potassium")
    eigenvalues = linear_modes(system).eigenvalues
    assert eigenvalues[np.argmax(eigenvalues.imag)] == pytest.approx(-0.0345 + 0.5668j, abs=1e-4)
    for voltage in (-65, -55, -40, 20):  # two rate functions are 0/0 at the middle two
        x = [voltage, 0.1, 0.5, 0.4]
        np.testing.assert_allclose(system.rhs(x, 2), hodgkin_huxley(I=8).rhs(x, 2), rtol=1e-12)


@pytest.mark.parametrize("start", ["", "init v=40, m=1, h=1", "init v=-200"])
def test_hodgkin_huxley_with_init_missing_or_far_from_rest(load, start):
    lines = [line for line in HH.read_text().split("\n") if not line.startswith(("init", "V(0)"))]
    with warnings.catch_warnings(action="ignore"):  # that it lies far from the guess
        found = linear_modes(load("\n".join([start, *lines]))).fixed_point
    np.testing.assert_allclose(found, linear_modes(load_model(HH)).fixed_point, rtol=1e-8)


def test_an_input_is_added_to_its_parameter_and_to_what_derives_from_it(load):
    text = "par a=2,b=5\n!c=a*b\nx'=c-x\naux y=c*x\naux z=b*x\naux clock=t\naux x=2*x"
    system = load(text, inputs=["A"], parameters={"B": 10})
    assert (system.rhs([1])[0], system.rhs([1], [0.5])[0]) == (19, 24)
    assert system.parameters == {"a": 2, "b": 10}
    assert system.output_names == ("y", "z", "x_aux")
    assert system.output("y")([2], [0.5]) == 50
    assert load(text).n_inputs == 0


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-x^2", -9),
        ("-2^2", -4),
        ("2^x^2", 64),
        ("2**3**2", 64),
        ("x^(-2)", 1 / 9),
        ("heav(x-3)", 1),
        ("sign(0)", 0),
        ("log(10)", np.log(10)),
        ("LN(X)-Log10(100)", np.log(3) - 2),
        ("mod(-1,x)", 2),
        ("flr(-1.5)", -2),
        (".1e+01+80.", 81),
        ("x>1&x<5", 1),
        ("x<1|x>2", 1),
        ("not(0)+1", 2),
        ("if(x>5)then(2)else(3)+10", 13),
        ("2*IF(x>1)THEN(2)ELSE(3)^2", 8),
        ("if(x>1)then(if(x>=4)then(1)else(2))else(3)", 2),
        ("sum(1,3)of(i')+1", 7),
        ("sum(1,2)of(sum(1,3)of(1))", 6),
        ("sum(1,3)of(i'*sum(1,i')of(i'^2))", 53),
        ("mod(x+4,(-5))", 2),
        ("mod(-x-4,(-5))", -7),
        ("(x-3)/(x-3)", 0),
        ("0/0", 0),
        ("besselj(1.7,x)", 0.33905896),
        ("bessely(0,x)", 0.37685001),
        ("lgamma(x)", np.log(2)),
    ],
)
def test_formulas(load, formula, value):
    system = load(f"x'={formula}")
    assert system.rhs([3])[0] == from_recipe(system.recipe).rhs([3])[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("formula", "value"), [("1+x>3", 1), ("2*x>4", 0), ("x>1+1", 2), ("-x<0", 0), ("not(x)>5", 1)]
)
def test_comparisons_bind_as_in_xppaut_with_a_warning(load, formula, value):
    with pytest.warns(NlmodesWarning, match="line 1.*comparison binds tighter"):
        assert load(f"x'={formula}").rhs([3])[0] == value


@pytest.mark.parametrize(
    "text",
    [
        "x'=y\ny'=-a*x-b*y\npar a=2,b=.5\ninit x=1\ndone",
        "dx/dt = y\nDY/DT = -A*X - B*Y\nparam a=2 b=5e-1\nx(0)=1\nd\nthis is past the end",
        "p a = 2 , b = .5,\n  x ' = y\n\ty'=-a*x\\\n  -b*y\ni x=1 y=0",
        "params\ta=2.;\nnumber b=+.5\nx'=y;\ny'=-a*x-b*y\nx(0)=1\nDONE\nz'=1",
        "par h=1\n!a=2*h\nnum b=.5\nx'=y\ny'=-f(x,y)\nf(y,x)=a*y+b*x\ninit x=1",
        "x'=y\ny'=force\nspring=2*x\nforce=-spring-y/2\naux force=force\ninit x=1",
        "# x'=0\n% x'=0\n\" {a=3} x'=0\nx'=y # one\ny'=-2*x-y/2 % two\ninit x=1 \" three",
        "#x'=1+\\\n2\nx'=y\ny'=-2*x \\ # spring\n-y/2\ninit x=1\n# int{ delay( ran( wiener",
        "@ meth=cvode, dt=.1\nset s {x=5,\\\na=1}\nx'=y\ny'=-2*x-y/2\nb x-x'\nonly x\ninit x=1",
        "x'=y\ny'=-2*x-y/2\ninit x(0)=1\nparam y(0)=5",
        "p=2\nd = .5\ni (n) = n\nx'=i(y)\ny'=-p*x-d*y\ninit x=1",
    ],
)
def test_ways_to_write_one_oscillator(load, text):
    system = load(text)
    assert [name.lower() for name in system.state_names] == ["x", "y"]
    assert (list(system.rhs([3, 4])), list(system.guess)) == ([4, -8], [1, 0])


def test_arrays(load):
    system = load(
        "par k[1..3]=2\nx0=0\nx4=x[1]\nx[1..3]'=x[j-1]-k[j]*x[j]+x[j+1]+[j*10]\nx[1..3](0)=[j]\n"
        "%[2..1]\na[j]'=b[j]\n# inside\nb[j]'=-[j]*a[j]\n%\ninit a[1..2]=7"
    )
    assert system.state_names == ("x1", "x2", "x3", "a2", "b2", "a1", "b1")
    assert list(system.guess) == [1, 2, 3, 7, 0, 7, 0]
    assert list(system.rhs([1, 2, 4, 5, 6, 7, 8])) == [10, 21, 25, 6, -10, 8, -7]


def test_sums_over_shifted_states(load):
    system = load("number n=3\nx[0..2]'=sum(0,n-1)of(i'*sin(shift(x0,i')-x[j]))/n")
    x = np.array([0.1, 0.5, 1.2])
    np.testing.assert_allclose(system.rhs(x), np.sin(x - x[:, None]) @ np.arange(3) / 3)


def test_a_stimulus_in_t_is_accepted_only_while_it_is_switched_off(load):
    text = "par i0=1,ip=0\nstim(t)=i0+2*ip*heav(t-5)*sin(1/t)/3\nv'=stim(t)-v"
    with pytest.raises(NlmodesError, match="line 3.*depends on time"):
        load(text, parameters={"ip": 1})
    with pytest.raises(NlmodesError, match="depends on time"):
        load(text, inputs=["ip"])
    system = load(text.replace("sin(1/t)", "sin(t)"), inputs=["i0"])
    assert system.rhs([3], [5])[0] == 3
    with pytest.raises(NlmodesError, match="depends on time"):
        system.with_parameters({"ip": 1e-9})


def test_the_clock_can_be_held_at_one_time(load):
    text = "p is=2,ton=200\nI(t)=is*heav(t-ton)\ng=if(T<ton)then(5)else(7)\nv'=I(t)-g*v"
    with pytest.raises(NlmodesError, match="depends on time.*hold the clock"):
        load(text)
    before = load(text, parameters={"T": 0}, inputs=["is"])
    after = from_recipe(before.with_parameters({"t": 300}).recipe)
    assert (before.rhs([1], 1)[0], after.rhs([1], 1)[0]) == (-5, -4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("y(t)=int{exp(-t)#x}", "Volterra"),
        ("y'=int[.5]{1#y}", "Volterra"),
        ("volt y=1", "Volterra"),
        ("y(t+1)=y/2", "Maps"),
        ("@ total=9, METH=discrete", "Maps"),
        ("global 1 x-1 {x=0}", "global"),
        ("y'=DELAY (x,2)", "Delays"),
        ("0 = x+y", "1 algebraic equations .* 0 variables"),
        ("solv y=1", "0 algebraic equations .* 1 variables"),
        ("wiener w", "Noise"),
        ("y'=normal(0,1)", "Noise"),
        ("y=ran(1)", "Noise"),
        ("markov z 2\n{0} {1}\n{1} {0}", "Markov"),
        ("table w % 21 10 -10 exp(-t)", "low end below"),
        ("table w % 21 0 1 ran(1)", "Noise"),
        ("table w absent.tab", "Cannot read .*absent.tab"),
        ("table w @ two.tab", "write a table as"),
        ("special k=gill(0,x)", "special"),
        ("special k=conv(even,9,2,w,x)\ny'=k(0)", "'w' is no table"),
        ("special k=conv(0,2,2,w,x)\ntable w % 3 0 1 t\ny'=k(0)", "more than the 3 entries"),
        ("y'=k(2)\nspecial k=conv(0,2,2,w,x)", "beyond the ends"),
        ("export {x} {y}", "export"),
        ("#include more.ode", "include"),
        ("par a=1/4", "plain number"),
        ("par a=0,5", "decimal mark"),
        ("par a=1,A=2", "already declared on line 2"),
        ("X'=0", "already declared on line 1"),
        ("init xx=1", "Did you mean 'x'"),
        ("y''=-y", "first order"),
        ("y'=-gama\npar gamma=1", "Did you mean 'gamma'"),
        ("y'=cos(2*t)", "depends on time"),
        ("y'=x[j]", "needs a range"),
        ("%[1..2]\ny[j]'=0", "no end"),
        ("y'=shift(x,2)", "points at no variable"),
        ("y'=sum(1,n)of(x)\npar n=2", "fixed number"),
        ("y[1..999999999]'=0", "limit"),
        ("y'=sum(1,1e300)of(x)", "limit"),
    ],
)
def test_refusals_name_the_line_and_the_cause(load, line, message):
    with pytest.raises(NlmodesError, match=f"model.ode: .*line 2.*{message}"):
        load(f"x'=-x\n{line}\ndone")


def test_choices_must_name_parameters(load):
    text = "par iapp=1\nnumber c=1\nx'=iapp-x/c"
    with pytest.raises(NlmodesError, match="Did you mean 'iapp'"):
        load(text, inputs=["I_app"])
    with pytest.raises(NlmodesError, match="Declare it with par"):
        load(text, parameters={"c": 2})


def test_what_is_skipped_is_reported(load):
    with pytest.warns(NlmodesWarning, match="line 1.*skipped"):
        assert load("Title of the model\nx'=-x").n_states == 1
    with pytest.warns(NlmodesWarning, match="line 2.*initial value"):
        assert load("x'=-x\nx(0)=ran(1)").guess[0] == 0


@pytest.mark.parametrize(
    ("text", "message", "rate"),
    [
        ("x'=x\nx(0)=1/4", "line 2.*starts at 0.25.*would start at 1", 0.25),
        ("a=b+1\nb=2*x\nx'=a\ninit x=1", "line 1.*'b' is used before its own line", 3),
        ("x'=2*not(x)", "miscomputes not", 2),
        ("x'=besseli(0,x)", "true value", 1),
        (
            "table w % 2 4 5 t\ng(a,b)=a-b\nspecial k=fmmult(2,1,w,y,x,g)\nx'=k(0)\ny=1\nz=2",
            "fmm",
            14,
        ),
        ("x'=sum(1,2)of(sum(1,3)of(1)+i')", "after an inner sum", 9),
    ],
)
def test_differences_from_xppaut_are_reported(load, text, message, rate):
    with pytest.warns(NlmodesWarning, match=message):
        system = load(text)
    assert system.rhs(system.guess)[0] == rate


def test_shift_counts_along_all_constants_and_all_variables(load):
    text = "par a=1\nnumber n=5\n!c=7*a\npar b=2\nx'=shift(a,1)\ny'=shift(a,3)+shift(x,2)\nf=30"
    assert list(load(text).rhs([0, 0])) == [5, 32]


def slope(system, x):
    return system.field.jacobians(np.array([[x]]))[0, 0]


@pytest.mark.parametrize(
    "formula", ["besselj(2,x)", "bessely(1,x)", "lgamma(-x)", "mod(7,x)", "1/x"]
)
def test_derivatives_of_xppauts_functions(load, formula):
    system = load(f"x'={formula}")
    difference = (system.rhs([1.5 + 1e-6]) - system.rhs([1.5 - 1e-6]))[0] / 2e-6
    assert slope(system, 1.5) == pytest.approx(difference, rel=1e-7)


def test_a_table_of_a_formula_follows_its_parameters(load):
    system = load("par p=1\nTABLE w % 5 -1 1 sin(p * t) # five points\nx'=w(x)")
    grid = np.linspace(-1, 1, 5)
    for p in 1, 3:
        for x in -1, -0.3, 0.5, 0.9:
            found = system.with_parameters({"p": p}).rhs([x])[0]
            assert found == pytest.approx(np.interp(x, grid, np.sin(p * grid)))
    assert slope(system, 7.0) == pytest.approx((np.sin(1) - np.sin(0.5)) / 0.5)


@pytest.mark.parametrize(
    ("style", "values"),
    [("", [5, 0.5, 4.5, 36]), ("i", [5, 0, 1, 36]), ("s", [5, 0.5, 3.375, 36])],
)
def test_a_table_in_a_file_is_saved_with_the_model(tmp_path, style, values):
    cubes = [k**3 for k in range(4)] + [30]
    table = tmp_path / "my w.tab"
    table.write_text("\r\n".join(map(str, [f"{style}5", 10, 18, *cubes])))
    (tmp_path / "m.ode").write_text('table w "my w.tab"\nx\'=w(x)\naux y=w(x)')
    system = from_recipe(load_model(tmp_path / "m.ode").recipe)
    places, expected = np.array([[0.0], [11], [13], [22]]), [-values[0], *values[1:]]
    np.testing.assert_allclose([system.rhs(x)[0] for x in places], expected)
    np.testing.assert_allclose(system.output("y")(places), expected)
    table.write_text("5\n0\n1\n1\n2\n")
    with pytest.raises(NlmodesError, match="announces 5 points.*has 2"):
        load_model(tmp_path / "m.ode")


@pytest.mark.parametrize(
    ("operator", "rates"),
    [
        ("conv(0,3,1,w,u0)", [32, 321, 210]),
        ("conv(periodic,3,1,w,u0)", [132, 321, 213]),
        ("conv(even,3,1,w,u0)", [42, 321, 240]),
        ("mmult(2,3,w,u1)", [210, 430, 650]),
        ("sparse(3,1,w,back,u0)", [100, 20, 3]),
    ],
)
def test_networks_weigh_a_row_of_variables_by_a_table(load, operator, rates):
    tables = "table w % 6 1 6 t\ntable back % 3 0 2 2-t\n"
    system = load(f"{tables}special k={operator}\nu[0..2]'=k([j])")
    assert list(system.rhs([1, 10, 100])) == rates


def test_algebraic_lines(load):
    system = load("x'=v\nv'=-y-v\n0=4*y+y^3-x\nsolv y=.1")
    assert (system.algebraic_names, list(system.guess)) == (("y",), [0, 0, 0.1])


PIECES = [
    *[
        "x'=",
        "table w % 3 0 1 ",
        "special k=conv(even,2,1,w,x)",
        "k(0)",
        "0=",
        "solv ",
        "not(",
        "dy/dt=",
        "par ",
        "init ",
        "aux ",
        "n ",
        "f(x)=",
        "!",
        "@ ",
        "x(0)=",
        "%[1..2]",
        "d",
    ],
    *[
        "x",
        "y",
        "a",
        "t",
        "1",
        ".5",
        "=",
        ",",
        "(",
        ")",
        "+",
        "-",
        "*",
        "^",
        "<",
        "#",
        "%",
        '"',
        "\\",
        "[j]",
        "[1..2]",
        "[",
        "sum(1,2)of(",
        "shift(x,",
        "i'",
        "θ",
    ],
    *["if(x)then(", ")else(", "__import__('os')", "exec(", " ", "\n", "\n", "\n", "\r"],
]


@settings(derandomize=True, deadline=None, max_examples=500)
@given(
    st.one_of(st.text(max_size=40), st.lists(st.sampled_from(PIECES), max_size=10).map("".join)),
    st.sampled_from(["", "x'=-x\n", "par a=1\ny'=x\nx'=-"]),
)
def test_any_text_gives_a_model_or_an_error_and_is_never_run(load, text, start):
    with warnings.catch_warnings(), no_code_runs():
        warnings.simplefilter("ignore", NlmodesWarning)
        try:
            system = load(start + text)
        except NlmodesError:
            return
    assert system.rhs(system.guess).shape == (system.n_states,)
