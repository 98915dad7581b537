"""XPPAUT files. The values of formulas are those that XPPAUT 6.11 prints for them."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from text_guard import no_code_runs

from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.models import hodgkin_huxley
from nlmodes.models.recipes import from_recipe
from nlmodes.systems.modes import linear_modes
from nlmodes.systems.text import load_model

HH = Path(__file__).parent / "data" / "models" / "hh.ode"
pytestmark = pytest.mark.filterwarnings("error::nlmodes.errors.NlmodesWarning")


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
    found = linear_modes(load("\n".join([start, *lines]))).fixed_point
    np.testing.assert_allclose(found, linear_modes(load_model(HH)).fixed_point, rtol=1e-8)


def test_an_input_is_added_to_its_parameter_and_to_what_derives_from_it(load):
    text = "par a=2,b=5\n!c=a*b\nx'=c-x\naux y=c*x\naux z=b*x\naux clock=t\naux x=2*x"
    system = load(text, inputs=["A"], parameters={"B": 10})
    assert (system.rhs([1])[0], system.rhs([1], [0.5])[0]) == (19, 24)
    assert system.parameters == {"a": 2, "b": 10}
    assert system.output_names == ("z", "x_aux")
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
    ],
)
def test_formulas(load, formula, value):
    system = load(f"x'={formula}")
    assert system.rhs([3])[0] == from_recipe(system.recipe).rhs([3])[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("formula", "value"), [("1+x>3", 1), ("2*x>4", 0), ("x>1+1", 2), ("-x<0", 0)]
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
        "params\ta=2.;\nnumber b=+.5\nx'=y;\ny'=-a*x-b*y\nx(0)=a/2\nDONE\nz'=1",
        "par h=1\n!a=2*h\nnum b=.5\nx'=y\ny'=-f(x,y)\nf(y,x)=a*y+b*x\ninit x=1",
        "x'=y\ny'=force\nforce=-spring-y/2\nspring=2*x\naux force=force\ninit x=1",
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
        "par k[1..3]=2\nx0=0\nx4=x[1]\nx[1..3]'=x[j-1]-k[j]*x[j]+x[j+1]+[j*10]\nx[1..3](0)=[j]/2\n"
        "%[2..1]\na[j]'=b[j]\n# inside\nb[j]'=-[j]*a[j]\n%\ninit a[1..2]=7"
    )
    assert system.state_names == ("x1", "x2", "x3", "a2", "b2", "a1", "b1")
    assert list(system.guess) == [0.5, 1, 1.5, 7, 0, 7, 0]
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
        ("0 = x+y", "DAEs"),
        ("solv y=1", "DAEs"),
        ("wiener w", "Noise"),
        ("y'=normal(0,1)", "Noise"),
        ("y=ran(1)", "Noise"),
        ("markov z 2\n{0} {1}\n{1} {0}", "Markov"),
        ("table w % 21 -10 10 exp(-t)", "tables"),
        ("special k=conv(even,9,2,w,x)", "special"),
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


PIECES = [
    *["x'=", "dy/dt=", "par ", "init ", "aux ", "n ", "f(x)=", "!", "@ ", "x(0)=", "%[1..2]", "d"],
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
