"""Fixed points, scales and linear modes, and what is said when the method does not apply."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.optimize import brentq, root

import nlmodes as nm
from nlmodes.systems.modes import leading_modes
from nlmodes.systems.selection import nearest_mode, select_mode

pytestmark = pytest.mark.filterwarnings("error")


def equations(guess=None, **formulas):
    return nm.System.from_equations(formulas, guess=guess)


def springs(m, *, ring=False, free=False):
    """The stiffness matrix of m masses in a row."""
    K = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)).tolil()
    if ring:
        K[0, -1] = K[-1, 0] = -1
    if free:
        K[0, 0] = K[-1, -1] = 1
    return K.tocsr()


def test_a_damper_on_one_of_two_masses():
    M, C, K = np.diag([1.0, 3.0]), np.diag([0.8, 0.0]), springs(2).toarray()
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-linalg.solve(M, K), -linalg.solve(M, C)]])
    system = nm.System.second_order(M, C, K)
    values = nm.linear_modes(system).eigenvalues
    assert np.sort_complex(values) == pytest.approx(np.sort_complex(linalg.eigvals(A)), abs=1e-13)
    mode, E = select_mode(system), linalg.block_diag(np.eye(2), M)
    assert mode.eigenvalue.real == pytest.approx(values.real.max())
    assert A @ mode.right == pytest.approx(mode.eigenvalue * mode.right, abs=1e-13)
    assert mode.left @ E @ A == pytest.approx(mode.eigenvalue * mode.left @ E, abs=1e-13)
    assert mode.left @ E @ mode.right == pytest.approx(1)
    assert abs(np.sin(np.angle(mode.right[0] / mode.right[1]))) > 0.1  # the masses are out of phase


def test_heavy_damping_gives_the_damped_frequency_and_says_so():
    modes = nm.linear_modes(equations(x="v", v="-x - v - x^3"))
    assert modes.frequencies == pytest.approx([np.sqrt(3) / 2])
    heading, row = repr(modes).splitlines()[-2:]
    assert heading.split()[1:] == ["damped", "frequency", "damping", "ratio"]
    assert row.split()[-2:] == ["0.8660254", "0.5"]


@pytest.fixture(scope="module")
def duffing_in_other_units():
    """x is multiplied by a, v by b and rates by c; the rest lies at x = 2."""

    def f(x, u, p):
        y, v = x[0] / p[0] - 2, x[1] / p[1]
        return p[2] * p[0] * v, p[2] * p[1] * (u[0] - 0.05 * v - y - y**3)

    units = {"a": 1, "b": 1, "c": 1}
    text = {"x": "c*a*v/b", "v": "c*b*(u - 0.05*v/b - (x/a - 2) - (x/a - 2)^3)"}
    return nm.System(f, 2, parameters=units), nm.System.from_equations(
        text, parameters=units, inputs=["u"]
    )


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(-6, 9))
def test_units_change_nothing(duffing_in_other_units, i, j, k):
    a, b, c = 10.0**i, 10.0**j, 10.0**k
    for plain in duffing_in_other_units:
        system = plain.with_parameters({"a": a, "b": b, "c": c})
        assert nm.linear_modes(system).fixed_point / [a, b] == pytest.approx([2, 0], abs=1e-9)
        value = select_mode(system).eigenvalue / c
        assert value == pytest.approx(-0.025 + 1j * np.sqrt(1 - 0.025**2), abs=1e-9)
        assert system.field.scales / [a, b] == pytest.approx(plain.field.scales, rel=0.5)
        gain = system.input_matrix(nm.linear_modes(system).fixed_point)[:, 0]
        assert gain / (b * c) == pytest.approx([0, 1], abs=1e-7)


@pytest.mark.parametrize("rate", [1e7, 1e12])
def test_a_fast_lag_does_not_blur_the_slow_mode(rate):
    system = equations(x="v", v="-1e-4*v - x - z^3", z=f"{rate}*(x - z)")
    assert select_mode(system).eigenvalue == pytest.approx(-5e-5 + 1j, abs=2e-9)
    assert nm.linear_modes(system).eigenvalues[-1] == pytest.approx(-rate)


@pytest.mark.parametrize(
    ("formulas", "guess", "expected"),
    [
        # Undamped Newton's method runs away from both of these.
        ({"x": "v", "v": "-atan(x - 50) - v/9"}, None, [50, 0]),
        ({"x": "v", "v": "-tanh(x - 8) - v/9"}, None, [8, 0]),
        # The Jacobian is singular at the guess.
        ({"x": "v", "v": "8 - x^3 - v/9"}, None, [2, 0]),
        # The model is not defined at the guess.
        ({"x": "v", "v": "1 - log(x) - v/9"}, None, [np.e, 0]),
        ({"x": "v", "v": "1/x^2 - 1/x - v/9"}, None, [1, 0]),
        # The guess is nearer to the saddle.
        ({"x": "v", "v": "-sin(x) - v/9"}, [3, 0], [0, 0]),
        ({"x": "v", "v": "-sin(x) - v/9"}, {"x": 6}, [2 * np.pi, 0]),
        ({"x": "v", "v": "x - x^3 - v/9"}, [-0.2, 0], [-1, 0]),
        ({"x": "v", "v": "1e9 - x - v/9"}, None, [1e9, 0]),
        ({"x": "1 + x^2*y - 2.5*x", "y": "1.5*x - x^2*y"}, [100, -50], [1, 1.5]),
    ],
)
def test_a_poor_guess_leads_to_the_stable_fixed_point(formulas, guess, expected):
    modes = nm.linear_modes(equations(guess, **formulas))
    assert modes.stable
    assert modes.fixed_point == pytest.approx(expected, rel=1e-10, abs=1e-10)
    assert f"x = {expected[0]:.6g}" in repr(modes) and modes.route in repr(modes)


def test_a_guess_by_a_limit_cycle_still_finds_the_rest_beyond_a_saddle():
    """The neuron of Morris and Lecar."""
    system = equations(
        [0.025, -0.04],
        x="-(x + 0.5)/2 - 2*w*(x + 0.7) - 0.665*(1 + tanh((x + 0.01)/0.15))*(x - 1)",
        w="0.333*cosh((x - 0.1)/0.29)*((1 + tanh((x - 0.1)/0.145))/2 - w)",
    )
    modes = nm.linear_modes(system)
    assert modes.stable and modes.fixed_point[0] == pytest.approx(-0.494, abs=1e-3)
    assert system.rhs(modes.fixed_point) == pytest.approx([0, 0], abs=1e-14)


def test_leaving_an_unstable_origin_is_announced():
    with pytest.warns(nm.NlmodesWarning, match="origin is an unstable.*x = -?1,"):
        assert nm.linear_modes(equations(x="v", v="x - x^3 - v/9")).stable
    with pytest.warns(nm.NlmodesWarning, match="origin is an unstable"):
        modes = nm.linear_modes(equations(x="x*(1 - x/3 - y)", y="y*(x - 1)"))
    assert modes.fixed_point == pytest.approx([1, 2 / 3])


def actuator(volts, text):
    """A plate on a spring, which is pulled in to its electrode at 10.348284 volts."""
    if text:
        force = f"8.854e-20*{volts}^2/(2*(2e-6 - x)^2) - 4*x - 3.16228e-8*v"
        return equations(x="v", v=f"({force})/1e-11")
    pull = 8.854e-20 * volts**2 / 2
    return nm.System.second_order(
        [[1e-11]], [[3.16228e-8]], [[4]], force=lambda x, v: -pull / (2e-6 - x) ** 2
    )


@pytest.mark.parametrize("text", [True, False])
def test_a_fixed_point_behind_the_electrode_is_warned_of(text):
    for volts in 1, 10.3:
        rest = brentq(
            lambda x, V=volts: 8 * x * (2e-6 - x) ** 2 - 8.854e-20 * V**2, 0, 2e-6 / 3, xtol=1e-22
        )
        found = nm.linear_modes(actuator(volts, text)).fixed_point
        assert found[0] == pytest.approx(rest, rel=1e-9, abs=0)
    for volts in 10.35, 11, 40:
        with pytest.warns(nm.NlmodesWarning, match="across a pole.*near x0? = 2e-06"):
            nm.linear_modes(actuator(volts, text))


@pytest.mark.parametrize(
    ("force", "message"),
    [
        ("3 - x + 1/abs(1 - x)", "across a pole.*x = 1,"),
        ("3 - x + 1e-4/(1 - x)^2", "across a pole.*x = 1,"),
        ("3 - x + 1/sqrt(abs(1.1 - x))", "across a pole.*x = 1.1,"),
        ("1.5 - tanh(x) - x/2000", "far from the guess"),
    ],
)
def test_a_fixed_point_that_may_not_be_meant_is_warned_of(force, message):
    system = equations([0.1, 0], x="v", v=f"{force} - v")
    with pytest.warns(nm.NlmodesWarning, match=message):
        found = nm.linear_modes(system).fixed_point
    assert (
        nm.linear_modes(equations(found, x="v", v=system.recipe["equations"][1][1])).residual < 1e-9
    )


@pytest.mark.parametrize(
    "formulas",
    [
        {"a": "1 + sin(b - a)", "b": "1 + sin(a - b)"},
        {"a": "1e-3 + b - a", "b": "1e-3 + a - b"},
        {"a": "2 + (b - a)^3 + b - a", "b": "1 + tanh(a - b)"},
        {"a": "1.1 + sin(b)", "b": "1.1 + cos(a)"},
        {"a": "1/(1 + a^2)", "b": "a - b"},
    ],
)
def test_a_state_that_runs_off_is_no_fixed_point(formulas):
    with pytest.raises(nm.NlmodesError, match="No fixed point"):
        nm.linear_modes(equations(**formulas))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 10**6))
def test_scipy_confirms_the_fixed_points_of_random_oscillators(seed):
    random = np.random.default_rng(seed)
    values = dict(zip("abcdefgh", random.uniform(-2, 2, 8), strict=True))
    formulas = {
        "x": "v",
        "y": "w",
        "v": "a + b*x - x^3 + c*sin(x - y) + d*x*y/4 - (h + 1)*v/9",
        "w": "e + f*y - y^3 + g*tanh(x - y) - w/9",
    }
    system = nm.System.from_equations(formulas, parameters=values, guess=random.normal(size=4))
    modes = nm.linear_modes(system)
    polished = root(system.rhs, modes.fixed_point + 1e-4, tol=1e-13).x
    assert modes.fixed_point == pytest.approx(polished, abs=1e-9)
    steps = 1e-6 * np.eye(4)
    slopes = (system.rhs(polished + steps) - system.rhs(polished - steps)).T / 2e-6
    assert np.poly(modes.eigenvalues) == pytest.approx(np.poly(slopes), abs=1e-6)


def test_undamped_and_degenerate_fixed_points():
    with pytest.warns(nm.NlmodesWarning, match="origin is an unstable"):
        well = nm.linear_modes(equations(x="v", v="x - x^3"))
    assert well.frequencies == pytest.approx([2**0.5]) and not well.stable
    assert nm.linear_modes(equations([1e-12, 0], x="v", v="x - x^3")).fixed_point[0] < 1e-9
    for centre in 0, 2:
        modes = nm.linear_modes(equations([0.7, 0], x="v", v=f"-(x - {centre})^3 - v/9"))
        assert modes.fixed_point == pytest.approx([centre, 0], abs=1e-4)


def test_an_output_may_hold_an_input():
    system = nm.System(lambda x, u: (x[1], u[0] - x[0] - x[1]), 2)
    for relative in lambda x, u: x[0] - u[0], lambda x, u: x[:, 0] - u[:, 0]:
        output = system.output(relative)
        assert output([[3, 0], [5, 0]], [[1], [2]]) == pytest.approx([2, 3])
        assert output([3, 0]) == 3


def test_a_preloaded_structure_rests_where_its_forces_balance():
    system = nm.System.second_order([[2]], [[0.1]], [[3]], force=lambda x, v: x**3 - 10)
    rest = brentq(lambda x: 3 * x + x**3 - 10, 0, 3, xtol=1e-15)
    assert nm.linear_modes(system).fixed_point == pytest.approx([rest, 0], abs=1e-12)
    assert abs(select_mode(system).eigenvalue) ** 2 == pytest.approx((3 + 3 * rest**2) / 2)


WILSON_COWAN = {"x": "1/(1 + exp(2 - 8*x + 6*y)) - x", "y": "(1/(1 + exp(6 - 10*x + y)) - y)/3"}


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"x": "v", "v": "-x^3 - v"}, "zero eigenvalue"),
        ({"x": "v", "v": "(1 - x^2)*v - x"}, r"unstable, with eigenvalues 0.5 \+- 0.866025i"),
        (WILSON_COWAN, "is unstable"),  # Newton's method stalls, and the flow circles
        ({"x": "v", "v": "-x + 1e-6*v"}, "unstable, with eigenvalues 5e-07"),
        ({"x": "v", "v": "-x - v/9", "z": "z"}, "unstable, with eigenvalues 1"),
        ({"x": "v", "v": "-sin(x)"}, r"undamped: the eigenvalues 0 \+- 1i"),
        ({"x": "v", "v": "-x - v*abs(v)"}, "undamped.*free"),
        ({"x": "v", "v": "-x - v/9", "y": "w", "w": "-4*y"}, r"undamped.*0 \+- 2i"),
        ({"x": "v", "v": "1.5 - sin(x) - v/9"}, "No fixed point.*residual"),
        ({"x": "v", "v": "1 + x^2 - v"}, "No fixed point.*residual"),
        ({"x": "exp(-x)"}, "No fixed point"),
        ({"x": "sqrt(-1 - x^2)"}, "No fixed point.*NaN"),
        ({"x": "v", "v": "-x - 3*v"}, "no oscillatory mode.*-0.381966, -2.61803"),
        ({"x": "v", "v": "-x - 2*v"}, "no oscillatory mode.*-1"),
        ({"x": "1 - x"}, "no oscillatory mode"),
        ({"x": "v - sqrt(x)", "v": "-x"}, "Jacobian holds NaN or an infinity"),
    ],
)
def test_the_error_says_why_there_is_no_forced_family(formulas, message):
    with pytest.raises(nm.NlmodesError, match=message):
        nm.continue_mode(equations(**formulas), period="adaptive")


@pytest.mark.parametrize(
    ("force", "message"),
    [
        (lambda a, b, v, w: np.sin(a - b) - 0.3 + v / 5, "zero eigenvalue"),
        (lambda a, b, v, w: np.sin(a) + v**3, "undamped"),
    ],
)
def test_errors_of_differencing_do_not_pass_for_damping(force, message):
    def f(x, u):
        a, b, v, w = x
        return [v, w, -force(a, b, v, w), np.sin(a - b) - 0.3 - w / 7]

    with pytest.raises(nm.NlmodesError, match=message):
        select_mode(nm.System(f, 4))


def test_linear_modes_reports_an_unstable_point_without_an_error():
    modes = nm.linear_modes(equations([np.pi, 0], x="v", v="-sin(x) - v/9"))
    assert not modes.stable and "unstable" in repr(modes)
    assert modes.fixed_point[0] == pytest.approx(np.pi)


@pytest.mark.parametrize("m", [3, 150])
def test_a_ring_of_identical_masses_has_a_repeated_eigenvalue(m):
    K = springs(m, ring=True) + sparse.eye_array(m) / m**2
    system = nm.System.second_order(sparse.eye_array(m), 0.01 * K, K)
    size = np.sqrt(2 - 2 * np.cos(2 * np.pi / m) + 1 / m**2)
    value = complex(-0.005 * size**2, size * np.sqrt(1 - (0.005 * size) ** 2))
    with pytest.raises(nm.NlmodesError, match=f"{value.imag:.6g}i is repeated 2 times"):
        nm.continue_mode(system, frequency=size)
    assert abs(select_mode(system).eigenvalue) == pytest.approx(1 / m)  # the simple one is usable
    pair = leading_modes(system, 3)[1:]
    products = [[a.left @ b.right for b in pair] for a in pair]
    np.testing.assert_allclose(products, np.eye(2), atol=1e-9)


@pytest.mark.parametrize("m", [3, 150])
@pytest.mark.parametrize("drag", [0, 0.1])
def test_a_free_structure_has_a_zero_eigenvalue(m, drag):
    M, K = sparse.eye_array(m), 0.7 * springs(m, free=True)
    with pytest.raises(nm.NlmodesError, match="zero eigenvalue.*free"):
        select_mode(nm.System.second_order(M, drag / m * M + 0.01 * K, K))


def test_a_long_chain_gives_the_modes_asked_for():
    m = 2000
    system = nm.System.second_order(2 * sparse.eye_array(m), 0.01 * springs(m), springs(m))
    sizes = np.sqrt(2) * np.sin(np.arange(1, m + 1) * np.pi / (2 * m + 2))
    exact = -0.005 * sizes**2 + 1j * sizes * np.sqrt(1 - (0.005 * sizes) ** 2)
    modes = nm.linear_modes(system)
    assert not modes.complete and "only its slowest" in repr(modes)
    assert modes.eigenvalues[:20:2] == pytest.approx(exact[:10], rel=1e-7)
    assert select_mode(system).eigenvalue == pytest.approx(exact[0], rel=1e-9)
    assert select_mode(system, sizes[500]).eigenvalue == pytest.approx(exact[500], rel=1e-9)
    found = [mode.eigenvalue for mode in leading_modes(system, 20)]
    assert found == pytest.approx(exact[:20], rel=1e-9)


def test_a_mode_is_chosen_by_decay_frequency_or_eigenvalue():
    system = nm.models.ieee9()
    # All three decay alike, so the lower frequency goes first.
    assert select_mode(system).eigenvalue.imag == pytest.approx(8.6862, abs=1e-4)
    assert select_mode(system, 12).eigenvalue.imag == pytest.approx(13.3579, abs=1e-4)
    assert nearest_mode(system, -0.4).eigenvalue == pytest.approx(-0.5)
    for bad in 0, -1, np.nan, "8", [8]:
        with pytest.raises(nm.NlmodesError, match="frequency must be a positive number"):
            select_mode(system, bad)
