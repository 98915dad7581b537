"""Grids from their case files, against ANDES, closed forms and published eigenvalues."""

import pickle
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlmodes as nm
from nlmodes.cli import main
from nlmodes.grids import psse
from nlmodes.grids.case import calling_andes, open_case
from nlmodes.grids.fault import integrate, state_of
from nlmodes.grids.model import origin_of
from nlmodes.grids.terms import Phasor, translate, variable

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")

# Two machines on one lossless line, with a small load between them.
RAW = """0, 100.0, 33, 0, 1, 60.0 / a test
two machines

1,'A', 230.0, 3, 1, 1, 1, 1.0, 0.0
2,'B', 230.0, 2, 1, 1, 1, 1.0, 0.0
3,'C', 230.0, 1, 1, 1, 1, 1.0, 0.0
0 / END OF BUS DATA
3,'1', 1, 1, 1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1, 1
0 / END OF LOAD DATA
0 / END OF FIXED SHUNT DATA
1,'1', 0.0, 0.0, 999, -999, 1.0, 0, 100.0, 0.0, 0.3, 0, 0, 1.0, 1, 100.0, 999, -999, 1, 1.0
2,'1', 0.0, 0.0, 999, -999, 1.0, 0, 100.0, 0.0, 0.3, 0, 0, 1.0, 1, 100.0, 999, -999, 1, 1.0
0 / END OF GENERATOR DATA
1, 3,'1', 0.0, 0.2, 0.0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0.0, 1, 1.0
3, 2,'1', 0.0, 0.2, 0.0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0.0, 1, 1.0
0 / END OF BRANCH DATA
0 / END OF TRANSFORMER DATA
0 / END OF AREA DATA
0 / END OF TWO-TERMINAL DC DATA
Q
"""
LINE_OUT = RAW.replace("0, 1, 1, 0.0, 1, 1.0\n0 / END OF BRANCH", "0, 0\n0 / END OF BRANCH")
DYR = "1 'GENCLS' 1 6.0 0.0 /\n2 'GENCLS' 1 3.0 0.0 /\n"
SEXS = "'SEXS' 1 1 1 20 0.1 -5 5 /\n"


@pytest.fixture(scope="module")
def andes():
    return pytest.importorskip("andes")


@pytest.fixture
def load(andes, tmp_path):
    def load(raw=RAW, dyr=DYR, encoding="utf-8", **keywords):
        (tmp_path / "a case.RAW").write_bytes(raw.encode(encoding))
        (tmp_path / "a case.DYR").write_bytes((dyr or "").encode(encoding))
        dynamics = dyr and tmp_path / "a case.DYR"
        return nm.load_model(tmp_path / "a case.RAW", dynamics=dynamics, **keywords)

    return load


@pytest.fixture(scope="module")
def kundur(andes):
    raw, dyr = map(andes.get_case, ("kundur/kundur.raw", "kundur/kundur_full.dyr"))
    with pytest.warns(nm.NlmodesWarning, match="events in the case are ignored: TOGGLE"):
        return nm.load_model(raw, dynamics=dyr)


def quietly(path, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.NlmodesWarning)
        return nm.load_model(path, **keywords)


def test_two_classical_machines_swing_as_a_pendulum(load):
    from scipy.special import ellipk

    grid = load()
    natural = np.sqrt(120 * np.pi * (1 / 12 + 1 / 6) / (0.3 + 0.4 + 0.3))
    assert nm.swing_modes(grid).eigenvalues == pytest.approx([1j * natural], rel=1e-6)
    family = nm.continue_mode(grid, until={"angle GENCLS 2": 1.5})
    exact = natural * np.pi / (2 * ellipk(np.sin(1.5 / 2) ** 2))
    assert family.effective_frequency[-1] == pytest.approx(exact, rel=1e-6)


def test_files_are_read_however_they_were_saved(load):
    raw = "@!IC, SBASE, REV\n" + RAW.replace("0 / END OF BUS", "\n   0/ END OF BUS").replace(
        "'A'", "'Å/1'"
    )
    dyr = "/ a comment\n1,'gencls',\"1 \",\n 6.0, 0.0 / first\n\n2 GENCLS '1' 3.0 0/ it's second"
    for encoding in "utf-16", "cp1252":
        grid = load(raw.replace("\n", "\r\n"), dyr, encoding)
        assert nm.swing_modes(grid).hertz == pytest.approx([np.sqrt(30 * np.pi) / (2 * np.pi)])


def test_kundurs_modes(kundur):
    """The figures are from ANDES 2.0's eigenvalue routine."""
    modes = nm.swing_modes(kundur)
    expected = [-0.139534 + 4.064576j, -0.604719 + 6.960471j]
    assert len(modes.hertz) == 3 and modes.eigenvalues[:2] == pytest.approx(expected, abs=1e-6)
    assert np.sign(modes.shapes[0].real).tolist() == [-1, -1, 1, 1]
    everything = nm.linear_modes(kundur)
    assert everything.stable and len(everything.eigenvalues) == 52 - 1
    assert len(kundur.algebraic_names) == 144 + 1 and "omega GENROU 1" in kundur.state_names


@pytest.mark.parametrize(
    "case", ["ieee39/ieee39_full.xlsx", "kundur/kundur_esst3a.xlsx", "ieee14/ieee14_reecb1.json"]
)
def test_the_equations_are_those_of_andes(andes, case):
    grid = quietly(andes.get_case(case))
    data, theirs = origin_of(grid).grid, open_case(origin_of(grid).files, {})[0]
    dae = theirs.dae
    places = [dae.xy_name.index(name) for name in grid.state_names]
    moved = dae.xy + 1e-5 * np.random.default_rng(0).uniform(size=len(dae.xy))
    dae.x[:], dae.y[:] = moved[: dae.n], moved[dae.n :]
    theirs.vars_to_models()
    with calling_andes():
        theirs.TDS.fg_update(theirs.exist.pflow_tds)
    expected = (dae.fg / np.r_[np.where(dae.Tf > 0, dae.Tf, 1), np.ones(dae.m)])[places]
    expected[data.angles] -= expected[data.angles[0]]
    differ = ~np.isclose(grid.field.values(moved[None, places])[0], expected, 1e-6, 1e-11)
    # Only the reference angle, and the filters whose index was lowered, have other equations.
    others = {name for name, off in zip(grid.state_names, differ, strict=True) if off}
    assert len([name for name in others if "IEEEST" not in name]) == 1


def test_a_run_after_a_fault_agrees_with_andes(kundur):
    fault = {"bus": 8, "xf": 0.05, "tf": 0.01, "tc": 0.06}
    case = open_case(origin_of(kundur).files, {}, fault)[0]
    assert integrate(case, 0.7) is None
    after = case.dae.ts.t > 0.07
    theirs = state_of(kundur, case, case.dae.ts.xy[after])
    start = nm.after_fault(kundur, 8, 0.05, reactance=0.05)
    run = kundur.simulate(np.r_[0, case.dae.ts.t[after] - 0.06], start)
    for name in "delta GENROU 3", "omega GENROU 1", "a Bus 8", "P Line 7":
        y = kundur.output(name)
        size = np.abs(y(theirs) - y(kundur.guess)).max()
        assert np.abs(y(run.x[1:]) - y(theirs)).max() < 1e-3 * size


def test_a_model_is_chosen_for_a_start_that_lies_far_off_its_family(kundur):
    """Just after a fault the exciters are further from rest than any orbit of the swing is."""
    start, t = nm.after_fault(kundur, 8, 0.05, reactance=0.05), np.linspace(0, 10, 201)
    given = {"t": t, "x0": start, "outputs": "angle GENROU 3"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The full model is the better choice for speed")
        model = nm.reduce(kundur, tolerance=0.05, **given)
    true, rest = kundur.simulate(**given).y, kundur.output(given["outputs"])(kundur.guess)
    found = model.simulate(**given, estimate_error=False).y
    assert np.linalg.norm(found - true) < 0.05 * np.linalg.norm(true - rest)
    assert "States" in repr(model.report) and model.n_states < 20


def test_limiters_end_runs_and_families_by_name(kundur):
    run_ends = "upper limit VRMAX of LA_y EXDC2 1 is reached"
    with pytest.warns(nm.NlmodesWarning, match=run_ends):
        step = [0.5 * (name == "Vref EXDC2 1") for name in kundur.input_names]
        run = kundur.simulate(np.linspace(0, 1, 1001), u=step)
    assert not run.completed and 5.1 < run["LA_y EXDC2 1"].max() <= 5.2
    with pytest.warns(nm.NlmodesWarning, match="VRMAX.*wait="):
        nm.after_fault(kundur, "8", 0.06)


def test_a_family_ends_on_a_limit_and_is_saved_without_andes(andes, tmp_path, monkeypatch):
    changes = {"VMAX TGOV1 4": 0.8}
    grid = quietly(
        andes.get_case("kundur/kundur_full.xlsx"), parameters=changes, inputs=["Pm GENROU 1"]
    )
    family = nm.continue_mode(grid, 4.06)
    assert family.stop_reason == "the upper limit VMAX of LAG_y TGOV1 4 is reached"
    orbit = family.orbit(np.linspace(0, 2 * np.pi, 500), family.q[-1])
    assert grid.output("LAG_y TGOV1 4")(orbit).max() == pytest.approx(0.8 * 9, abs=1e-4)

    invariant = nm.make_invariant(family)
    nm.reduce(invariant).save(tmp_path / "model.npz")
    monkeypatch.setitem(sys.modules, "andes", None)
    model, t = nm.load(tmp_path / "model.npz"), np.linspace(0, 10, 101)
    start, angle = invariant.orbit(0.0, 0.8 * invariant.q[-1]), "angle GENROU 3"
    true = pickle.loads(pickle.dumps(grid)).simulate(t, start)[angle]
    assert np.abs(model.simulate(t, start)[angle] - true).max() < 1e-5 * np.ptp(true)
    with pytest.raises(nm.NlmodesError, match="load its case files again"):
        model.system.with_parameters({"VMAX TGOV1 4": 1})


def test_inputs_and_line_flows_have_their_units_and_signs(load):
    """In the end, equal dampers share a surplus equally, and half of it crosses the line."""
    grid = load(dyr=DYR.replace("0.0 /", "30 /"))
    assert grid.input_names == ("Pm GENCLS 1", "Pm GENCLS 2", "Pload PQ 1")
    outputs = ["speed GENCLS 2", "P Line 1", "P Line 2"]
    run = grid.simulate([0, 20], u=[0.3, 0, 0.1], outputs=outputs)
    assert run.y[-1] == pytest.approx([1 + 0.1 / 30, 0.2, 0.1], abs=1e-6)


def test_a_start_in_absolute_angles_keeps_its_differences(load):
    with pytest.warns(nm.NlmodesWarning, match="made consistent"):
        run = load().simulate([0, 0.1], {"delta GENCLS 1": 0.3})
    assert run["angle GENCLS 2"][0] == pytest.approx(-0.3)
    assert 2 * run["delta GENCLS 1"] + run["delta GENCLS 2"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dyr": DYR + "2 'CBEST' 1 1 2 /"}, r"Not supported: CBEST at bus 2 \(line 3\)"),
        ({"dyr": DYR + "3 'GENCLS' 1 1 0 /"}, "does not match: GENCLS at bus 3.*does not have"),
        ({"dyr": DYR + "2 'GENCLS' 1 1 0 /"}, "one of several models"),
        ({"dyr": DYR.replace("3.0 0.0", "3.0")}, "has 1 parameters, and needs 2"),
        ({"dyr": DYR.replace("3.0", "3.O")}, "'3.O' in place of a number"),
        ({"dyr": "1 'GENCLS' 1 6 0 /\n2 " + SEXS}, "SEXS at bus 2.*no machine model"),
        ({"dyr": DYR[:-3]}, "DYR: The record that starts on line 2 has no closing slash"),
        ({"dyr": None}, "no machine models.*dynamics="),
        ({"raw": RAW[: RAW.index("0 / END OF BRANCH")]}, "ends within its branch data"),
        ({"raw": RAW.replace(" 33,", " 35,")}, "revision 35"),
        ({"raw": RAW.replace("0 / END OF TWO", "'Link', 1, 5\n1, 2\n2, 2\n0 /")}, "DC line 'Link'"),
        ({"raw": LINE_OUT}, "2 islands.*bus 2 "),
        ({"parameters": {"p0 PQ 1": 40}}, "power flow does not converge.*Bus"),
        ({"parameters": {"M GENCLS 7": 1}}, "Did you mean 'M GENCLS"),
        ({"inputs": ["Pm GENROU 1"]}, "Unknown input"),
        ({"dyr": DYR + "2 " + SEXS.replace("-5", "2")}, "cannot rest.*EMIN"),
    ],
)  # fmt: skip
def test_bad_input_is_named(load, change, message):
    with pytest.raises(nm.NlmodesError, match=message):
        load(**change)


def test_what_andes_would_do_in_silence_gets_a_note(load):
    with pytest.warns(nm.NlmodesWarning, match="no dynamic model: Slack 1 at bus 1.*infinite bus"):
        grid = load(dyr="2 'GENCLS' 1 3.0 0.0 /")
    assert nm.swing_modes(grid).eigenvalues.imag == pytest.approx(np.sqrt(120 * np.pi / 6 / 0.7))
    with pytest.warns(nm.NlmodesWarning, match="no SCRX .1 here., and approximates it by SEXS"):
        load(dyr=DYR + "2 'SCRX' 1 1 1 20 0.1 -5 5 0 0 /")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "andes", None)
    (tmp_path / "case.raw").write_text(RAW)
    with pytest.raises(nm.NlmodesError, match=r"GPL.*nlmodes\[grids\]"):
        nm.load_model(tmp_path / "case.raw")


def test_the_command_lists_the_swings_in_hertz(load, tmp_path, capsys):
    load()
    files = [str(tmp_path / "a case.RAW"), "--dynamics", str(tmp_path / "a case.DYR")]
    assert main(["modes", *files, "--near-hz", "1"]) == 0
    assert "1.5451    9.7081" in (out := capsys.readouterr().out)
    assert "GENCLS 2 (1.00) against GENCLS 1 (0.50)" in out


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.text("12 ,/'\"\nGENCLS@!Q0", max_size=60))
def test_any_text_is_read_or_refused_plainly(text):
    for read, whole in (psse.read_dyr, text), (psse.tidy_raw, RAW[:150] + text):
        try:
            assert read(whole)
        except nm.NlmodesError as error:
            assert str(error).endswith(".")


@pytest.mark.parametrize(
    "formula",
    [
        "a*(b - 2)**3/(1 + a**2) - -a + 0*b",
        "abs((2 + 1j)*(a + 1j*b)/(b - 1j)) + im(exp(1j*a)*conj(b + 2j))",
        "Piecewise((1, a <= 0), (sqrt(a)*tan(b), Le(a, 1)), (atan2(a, b), True), evaluate=False)",
    ],
)
def test_a_translated_formula_has_its_value_and_slopes(formula):
    names = {
        "re": np.real,
        "im": np.imag,
        "conj": np.conj,
        "atan2": np.arctan2,
        "Le": np.less_equal,
    }
    names |= {"Piecewise": lambda *pieces, evaluate: next(v for v, holds in pieces if holds)}
    for point in np.array([[0.4, 1.3], [1.7, -0.6]]):
        known = {name: Phasor(variable(j, point[j])) for j, name in enumerate("ab")}
        term = translate(formula, known.__getitem__, None).real
        assert term.value == pytest.approx(
            eval(
                formula,
                vars(np) | names | dict(zip("ab", point, strict=True)) | {"__builtins__": {}},
            )
        )
        field = nm.System.from_equations({"x0": term.text, "x1": "x0 + x1"}).field
        assert field.values(point[None])[0, 0] == pytest.approx(term.value)
        assert field.jacobians(point[None])[0, :2] == pytest.approx(
            [term.slopes[j] for j in (0, 1)]
        )
