"""load_model: TOML files of equations and of structures, Python files, and encodings."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, sparse
from text_guard import no_code_runs

from nlmodes.cli.sources import read_state
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.models.recipes import from_recipe
from nlmodes.readers.loading import load_model
from nlmodes.system import System
from nlmodes.systems.modes import linear_modes

MODELS = Path(__file__).parent / "data" / "models"
PENDULUM = (MODELS / "pendulum.toml").read_text()
pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("my modèls")


@pytest.fixture(scope="module")
def load(folder):
    def load(content, name="model.toml", **options):
        raw = content if isinstance(content, bytes) else content.encode()
        (folder / name.partition(":")[0]).write_bytes(raw)
        return load_model(f"{folder}/{name}", **options)

    return load


def test_pendulum():
    system = load_model(MODELS / "pendulum.toml")
    assert (system.name, system.state_names) == ("pendulum", ("phi", "w"))
    np.testing.assert_allclose(system.rhs([1, 2], 3), [2, 2.8 - np.sin(1)])
    assert system.output("height")([np.pi, 0]) == 2


def test_the_caller_chooses_inputs_and_parameters(load):
    assert load(PENDULUM, parameters={"c": 2}).rhs([0, 1], 5)[1] == 3
    assert load(PENDULUM, inputs=["c"]).rhs([0, 1], 0.4)[1] == -0.5
    assert load(PENDULUM, inputs=["c", "u"]).rhs([0, 1], [0.4, 2])[1] == 1.5
    with pytest.raises(NlmodesError, match="Unknown parameter 'C'. Did you mean 'c'"):
        load(PENDULUM, parameters={"C": 2})


@pytest.mark.parametrize("file", ["pendulum.toml", "hh.ode"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "comment"),
    [(name, "θ µ") for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")]
    + [("cp1252", "µA/cm² – “é”"), ("cp1251", "маятник Ѓ"), ("cp932", "振り子")],
)
def test_files_as_windows_editors_save_them(load, file, newline, encoding, comment):
    text = f"# {comment}\n" + (MODELS / file).read_text()
    text = text if encoding == "cp932" else text.replace(" = ", "\N{NO-BREAK SPACE}= ")
    saved = load(text.replace("\n", newline).encode(encoding), f"{file.upper()}.txt")
    assert saved.recipe | {"name": ""} == load_model(MODELS / file).recipe | {"name": ""}


def test_a_name_in_a_guessed_code_page_is_reported(load):
    with pytest.warns(NlmodesWarning, match="Windows-1252.*'è'"):
        assert load("θ'=-2*θ".encode("cp1253"), "greek.ode").rhs([3])[0] == -6


def test_slips_that_can_mean_only_one_thing(load):
    system = load(
        '[parameters]\nγ = .1e+01\nlambda = 80. # stiff\nw = "2*pi"\n'
        '[definitions]\nf(a, b) = “a − b”\nk = 2\n[equations]\nθ = """f(γ,\n lambda)*θ*k"""'
    )
    assert system.parameters == {"γ": 1, "lambda": 80, "w": 2 * np.pi}
    assert (system.state_names, system.rhs([1])[0]) == (("θ",), -158)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[parameters]", "[paramters]", r"Line 4: Unknown section \[paramters\].*'parameters'"),
        ("[equations]", "[Equations]", "Did you mean 'equations'"),
        ("inputs =", "input =", "Line 2: .*Did you mean 'inputs'"),
        ("c = 0.1", 'c = 0.1\ninputs = ["u"]', "Move it above"),
        ("c = 0.1", "c = 0,1", "line 5.*decimal mark"),
        ("c = 0.1", 'c = "0,1"', "decimal mark"),
        ("c = 0.1", "c = true", "must be a number"),
        ("c = 0.1", "c = nan", "NaN"),
        ("c = 0.1", "c = " + "9" * 400, "real numbers"),
        ("c = 0.1", "c = " + "9" * 5000, "Not valid TOML"),
        ("c = 0.1", 'k = 1\nc = "k/10"', r"\[definitions\]"),
        ("c = 0.1", "c = 0.1\nc = 0.2", "line 6.*once"),
        ("c = 0.1", "c = " + "[" * 5000, "nested too deeply"),
        ("c = 0.1", "c." * 10**5 + "c = 1", "dots"),
        ("c = 0.1", "#" * 6 * 10**6, "limit of 5 MB"),
        ('phi = "w"', "phi = w", "line 11.*go in quotes"),
        ('phi = "w"', 'phi\' = "w"', "state alone"),
        ("+ torque", "+ torqe", "equation of w.*Did you mean 'torque'"),
        ("u - c*w", "u - torque", "definition of torque.*circular"),
        ("u - c*w", "cos(c*t)", r'inputs = \["u"\]'),
        ("u - c*w", "__import__('os')", "definition of torque"),
        ("phi = 0.0", "psi = 0.0", "Did you mean 'phi'"),
        ("[outputs]", "[force]", r"belongs to a model with \[matrices\]"),
        (PENDULUM, "", r"either \[equations\]"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_the_file_the_place_and_the_remedy(load, old, new, message):
    with pytest.raises(NlmodesError, match=f"(?s)model.toml: .*{message}"):
        load(PENDULUM.replace(old, new))


def test_files_that_are_no_models(folder):
    (folder / "folder.toml").mkdir()
    for path, message in [
        (folder / "absent.toml", "Cannot read .*absent.toml"),
        (folder / "folder.toml", "Cannot read .*folder.toml"),
        (folder / "family.npz", "ends in .toml"),
        (3, "name of a file"),
    ]:
        with pytest.raises(NlmodesError, match=message):
            load_model(path)


LINES = [
    *(f"[{name}]" for name in ("equations", "parameters", "guess", "outputs", "definitions")),
    *("[force]", "[[equations]]", "[equations.x]", '[equations]\nx = "-x"'),
    "[matrices]\nM = 1\nK = 1",
    *(
        f"{key} = {value}"
        for key in ("x", "x0", "C", "B", "inputs", "name", "coordinates", '"f(a)"')
        for value in ("1", ".5", '"-x"', '["u"]', "[[1], []]", "{M = 1}", "1979-05-27", '"exec(x)"')
    ),
]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.lists(
        st.one_of(st.sampled_from(LINES), st.sampled_from(LINES[:10]), st.text(max_size=3)),
        max_size=4,
    ),
    st.sampled_from(["", '[equations]\ny = "-y"', "[matrices]\nM = 1\nC = 1\nK = 1"]),
)
def test_any_text_gives_a_model_or_an_error_and_is_never_run(load, structure, lines, end):
    with no_code_runs():
        try:
            system = load("\n".join([*lines, end]))
        except NlmodesError:
            return
    assert from_recipe(system.recipe).state_names == system.state_names


M = np.array([[2.0, 0.5], [0.5, 1.0]])
C = np.array([[0.3, 0.0], [0.0, 0.0]])  # a damper on one mass only
K = np.array([[3.0, -1.0], [-1.5, 2.0]])
STRUCTURE = f"""
[parameters]
k3 = 0.5
[force]
x1 = "k3*(x1 - x0)^3 + v0*abs(v0)"
[outputs]
gap = "x1 - x0"
[matrices]
M = {M.tolist()}
C = {C.tolist()}
"""


@pytest.fixture(scope="module")
def structure(load):
    return load(STRUCTURE + f"K = {K.tolist()}\nB = [0, 2]")


def expected(state, load, k3=0.5, damping=C):
    x, v = np.split(np.array(state, dtype=float), 2)
    force = [0, k3 * (x[1] - x[0]) ** 3 + v[0] * abs(v[0])]
    return np.concatenate([v, np.linalg.solve(M, load - damping @ v - K @ x - force)])


def test_a_structure_its_jacobian_and_its_modes(structure):
    x = np.array([0.1, 0.7, -0.3, 0.4])
    np.testing.assert_allclose(structure.rhs(x, 3), expected(x, [0, 6]))
    slopes = [(expected(x + h, 0) - expected(x - h, 0)) / 2e-6 for h in 1e-6 * np.eye(4)]
    field = structure.field
    jacobian = field.matrix(field.jacobians(x[None])[0]).toarray()
    np.testing.assert_allclose(jacobian, field.mass @ np.transpose(slopes), atol=1e-8)
    first_order = np.block([[0 * M, np.eye(2)], [-np.linalg.solve(M, np.hstack([K, C]))]])
    np.testing.assert_allclose(
        np.sort(linear_modes(structure).eigenvalues), np.sort(np.linalg.eigvals(first_order))
    )
    assert list(structure.output("gap").vector) == [-1, 1, 0, 0]


def _fortran(path):
    text = "%%MatrixMarket matrix array real general\n% é\n2 2\n0.3D+01\n-1.5\n-1\n2d0\n"
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.mtx", lambda path: io.mmwrite(path, sparse.coo_array(K))),
        ("b.mtx", lambda path: io.mmwrite(path, K)),
        ("c.mtx", _fortran),
        ("a.npz", lambda path: sparse.save_npz(path, sparse.csc_array(K))),
        ("b.npz", lambda path: np.savez(path, M=M, K=K)),
        ("c.npz", lambda path: np.savez(path, K)),
        ("a.npy", lambda path: np.save(path, K)),
        ("a.mat", lambda path: io.savemat(path, {"M": M, "K": sparse.csc_array(K)})),
        ("b.mat:stiffness", lambda path: io.savemat(path, {"K": M, "stiffness": K})),
    ],
)
def test_matrix_files_are_carried_by_the_recipe(load, folder, name, save):
    path = folder / name.partition(":")[0]
    save(path)
    system = load(STRUCTURE + f'K = "{name}"').with_parameters({"k3": 2})
    path.unlink()
    for copy in system, pickle.loads(pickle.dumps(system)):
        np.testing.assert_allclose(copy.rhs([1, 2, 3, 4], 5), expected([1, 2, 3, 4], [5, 0], 2))


def test_named_coordinates_rayleigh_damping_and_inputs_in_the_force(load):
    text = STRUCTURE.replace("x0", "a").replace("x1", "b").replace("v0", "a_dot")
    text = text.replace(f"C = {C.tolist()}", "C = {M = 0.1, K = 0.01}") + f"K = {K.tolist()}\n"
    text = 'coordinates = ["a", "b"]\ninputs = ["p", "q"]\n' + text
    x, damping = [1, 2, 3, 4], 0.1 * M + 0.01 * K
    chosen = load(text + "B = [[1, 0], [0, 3]]", inputs=["k3", "q"])
    assert from_recipe(chosen.recipe).state_names == ("a", "b", "a_dot", "b_dot")
    np.testing.assert_allclose(chosen.rhs(x, [1, 2]), expected(x, [0, 6], 1.5, damping))
    by_force = load(text.replace("[force]", '[force]\na = "-p*q"'))
    np.testing.assert_allclose(by_force.rhs(x, [2, 4]), expected(x, [8, 0], 0.5, damping))
    with pytest.raises(NlmodesError, match="'p' acts nowhere"):
        load(text)


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("entry", "content", "message"),
    [
        ("", None, "has no K"),
        ("k = 1", None, "Did you mean 'K'"),
        ("K = 1", None, r"K has shape \(1, 1\)"),
        ("K = [[1, 2], [3]]", None, "real numbers"),
        ("K = [[1, 0], [0, 1]]\nB = [1, 2, 3]", None, "needs 2 rows"),
        ('K = "absent.mtx"', None, "Cannot read .*absent.mtx"),
        ('K = "k.xlsx"', "PK\3\4\0\0\0\1\2", "from a spreadsheet, as CSV"),
        ('K = "k.mtx"', MARKET + "2 2 2\n1 1 1,5\n2 2 1", "'1,5' stands on line 3"),
        ('K = "k.mtx"', MARKET + "2 2 2\n1 1 1", "damaged"),
        ('K = "k.mtx"', MARKET + "2 2 1\n3 1 1", "damaged"),
        ('K = "k.mtx"', MARKET + "2000000000 2000000000 1\n1 1 1", "limit"),
        ('K = "k.mtx"', MARKET.replace("real", "complex") + "2 2 1\n1 1 1 1", "complex"),
        ('K = "k.npz"', "PK", "damaged"),
        ('K = "k.mat"', "MATLAB 7.3".ljust(124) + "\0\2IM", "Save with -v7"),
    ],
)
def test_bad_matrices(load, folder, entry, content, message):
    if content:
        (folder / entry.split('"')[1]).write_text(content)
    with pytest.raises(NlmodesError, match=message):
        load(STRUCTURE + entry)


def test_matrix_files_are_never_unpickled_or_guessed_at(load, folder):
    np.savez(folder / "k.npz", K=np.array([[{}]]), M=M)
    with pytest.raises(NlmodesError, match="allow_pickle"):
        load(STRUCTURE + 'K = "k.npz"')
    np.savez(folder / "k.npz", M=M)
    with pytest.raises(NlmodesError, match="no variable 'K'"):
        load(STRUCTURE + 'K = "k.npz"')


@pytest.mark.parametrize(
    "change",
    [{"size": 1}, {"size": 10**12}, {"K_values": np.ones(1)}, {"M_places": np.full((2, 4), -1)}]
    + [{"B_places": np.array([[0], [1]])}, {"force": [["y", "1"]]}, {"coordinates": ["a"]}],
)
def test_a_damaged_recipe_of_a_structure_is_refused(structure, change):
    with pytest.raises(NlmodesError):
        from_recipe(structure.recipe | change)


PYTHON = """
from nlmodes.system import System
from neighbour_of_model import RATE
model = System.from_equations({"x": "-a*x"}, parameters={"a": RATE})
def make(a=3):
    return model.with_parameters({"a": a})
def f(x, u):
    return -x
def broken():
    return 1 / 0
if __name__ == "__main__":
    raise SystemExit
"""


def test_python_files(load, folder):
    (folder / "neighbour_of_model.py").write_text("RATE = 2")
    before = list(sys.path)
    rates = [load(PYTHON, name).rhs([1])[0] for name in ("m.py:model", "m.py", "m.py:make")]
    assert rates == [-2, -2, -3]
    assert load(PYTHON.replace("a=3", "a=4"), "m.py:make").rhs([1])[0] == -4
    assert load(PYTHON, "m.py:make", parameters={"a": 5}).rhs([1])[0] == -5
    for name, message in [
        ("modle", "Did you mean 'model'"),
        ("f", "Wrap a right-hand side"),
        ("broken", "ZeroDivisionError on line 10"),
    ]:
        with pytest.raises(NlmodesError, match=f"m.py:{name}: .*{message}"):
            load(PYTHON, f"m.py:{name}")
    with pytest.raises(NlmodesError, match="SyntaxError.*line 1"):
        load("def (", "m.py:model")
    assert sys.path == before


def test_a_callable_from_a_python_file_can_be_sent_to_a_worker(load):
    source = "from nlmodes import System\ndef f(x, u):\n    return (u[0] - x[0],)\n"
    system = load(source + "model = System(f, 1)", "plain.py:model")
    assert pickle.loads(pickle.dumps(system)).rhs([3], [1])[0] == -2


def test_a_state_on_the_command_may_have_blanks_in_its_name():
    system = System(lambda x, u: -x, 2, state_names=["omega G 1", "v"])
    for words in ["omega G 1=2 v=3"], ["v=3,omega G 1=2"], ["[2, 3]"], ["2", "3"]:
        assert list(read_state(system, words, "--x0")) == [2, 3]
