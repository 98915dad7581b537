"""Decks of Abaqus and CalculiX. Those in data/decks state the frequencies that CalculiX finds."""

import gzip
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlmodes as nm
from nlmodes.meshes import read_mesh

DECKS = Path(__file__).parent / "data" / "decks"
BRICKS = (DECKS / "bricks.inp").read_text()
MESH, MODEL = BRICKS.partition("*MATERIAL")[0], BRICKS.partition("*STEP")[0]
STEEL = {"young": 210e3, "poisson": 0.3, "density": 7.8e-9}
FREQUENCY = "*STEP\n*FREQUENCY\n3\n*END STEP\n"

# The same bar as Abaqus/CAE lays it out, turned to lie along y.
ASSEMBLY = f"""*Heading
** Job name: bar
*Preprint, echo=NO, model=NO
*Part, name=Bar
{MESH}*Solid Section, elset=Eall, material="Mild steel"
,
*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=Bar
  5., 0., 0.
  5., 0., 0., 5., 0., 1., 90.
*End Instance
*Elset, elset=_Top_S2, internal, instance=Bar-1, generate
 1, 2, 1
*Surface, type=ELEMENT, name=Top
_Top_S2, S2
*Nset, nset=Clamp, instance=Bar-1
Root
*End Assembly
*Material, name="Mild steel"
*Density
 7.8e-09,
*Elastic
210000., 0.3
*Step, name=Modes, nlgeom=NO, perturbation
*Frequency, eigensolver=Lanczos, normalization=mass
3, , , , ,
*Boundary
Clamp, ENCASTRE
*Restart, write, frequency=0
*Output, field, variable=PRESELECT
*End Step
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("decks")


@pytest.fixture(scope="module")
def load(folder):
    def load(text, reader=nm.System.from_mesh, **arguments):
        (folder / "a.inp").write_bytes(text if isinstance(text, bytes) else text.encode())
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", nm.NlmodesWarning)
            result = reader(folder / "a.inp", **arguments)
        load.said = " ".join(str(each.message) for each in said)
        return result

    return load


def frequencies(system):
    return np.sort(abs(nm.linear_modes(system).eigenvalues))[:6:2]


def stated(text):
    return np.array(text.split("\n")[1].split()[-3:], float)


def total_load(system, column=0):
    """The resultant of an input, with the part that the supports do not take."""
    return system._definition.structure.B[:, column].reshape(-1, 3).sum(axis=0)


@pytest.mark.parametrize("deck", sorted(DECKS.glob("*.inp")), ids=lambda path: path.stem)
def test_frequencies_are_those_of_calculix(load, deck):
    text = deck.read_text()
    np.testing.assert_allclose(frequencies(load(text, nm.load_model)), stated(text), rtol=2e-6)
    assert ("preload" in load.said) == ("NLGEOM" in text) == bool(load.said)


@pytest.mark.parametrize(
    "text",
    [
        ASSEMBLY,
        BRICKS.lower().replace(", ", " ,\t").replace("\n", " \r\n"),
        BRICKS.encode("utf-16"),
        gzip.compress(BRICKS.encode()),
        BRICKS.replace("7.8E-9", "7.8D-9, 20.").replace("C3D8, ", "C3D8,\n"),
        BRICKS.replace("Root, 1, 3", "Root, XSYMM\n** a remark\n\nRoot, 2, 6, 0."),
        BRICKS.replace("*BOUNDARY", "*NSET, NSET=Both\nRoot,\n*BOUNDARY").replace(
            "Root, 1", "Both, 1"
        ),
        MODEL
        + "*BOUNDARY\nTip, 1, 3\n*STEP\n*FREQUENCY\n*BOUNDARY, OP=NEW\nRoot, PINNED\n*END STEP",
    ],
    ids=range(8),
)
def test_ways_to_write_one_model(load, text):
    np.testing.assert_allclose(frequencies(load(text)), stated(BRICKS), rtol=2e-6)
    assert load.said == ""


def test_included_files_may_hold_data_and_include_others(load, folder):
    (folder / "parts").mkdir()
    nodes = re.search(r"Nall\n([^*]*)", BRICKS)[1]
    (folder / "parts" / "nodes.txt").write_text(nodes)
    (folder / "parts" / "mesh.inp").write_text(MESH.replace(nodes, "*INCLUDE, INPUT=nodes.txt\n"))
    main = BRICKS.replace(MESH, '*Include, input="parts\\mesh.inp"\n')
    np.testing.assert_allclose(frequencies(load(main)), stated(BRICKS), rtol=2e-6)
    (folder / "parts" / "nodes.txt").write_text("*INCLUDE, INPUT=a.inp\n")
    with pytest.raises(nm.NlmodesError, match="line 1 of nodes.txt.*includes itself"):
        load(main)


def test_instances_are_placed_and_numbered_apart(load):
    second = "*Instance, name=Bar-2, part=Bar\n0., 0., 9.\n*End Instance\n*Elset"
    text = ASSEMBLY.replace("*Elset", second).replace("ENCASTRE", "ENCASTRE\nBar-2.Tip, 1, 3")
    mesh = load(text, read_mesh)
    np.testing.assert_allclose(mesh.points[mesh.groups["Bar-1.Tip"].nodes].max(axis=0), [5, 40, 2])
    assert mesh.points[mesh.groups["Bar-2.Tip"].nodes].min(axis=0).tolist() == [40, 0, 9]
    assert mesh.labels[[0, 12]].tolist() == [1, 1001]
    np.testing.assert_allclose(frequencies(load(text))[:2], stated(BRICKS)[0], rtol=2e-6)


def test_the_loads_of_a_dynamic_step_are_inputs_and_its_damping_is_kept(load):
    system = load(
        ASSEMBLY.replace("*Restart", "*Cload, op=New\n*Restart")
        + "*Step\n*Modal Dynamic\n0.1, 1.\n*Modal Damping, rayleigh\n1, 3, 40., 1e-7\n"
        + "*Cload, amplitude=Shake\nBar-1.Tip, 3, 2.5\n*Dsload\nTop, P, 2.\n*End Step\n"
    )
    assert system.input_names == ("Shake", "load") and "inputs 'Shake', 'load'" in load.said
    np.testing.assert_allclose(total_load(system, 0), [0, 0, 10])
    np.testing.assert_allclose(total_load(system, 1), [0, 0, -2 * 3 * 30], atol=1e-9)
    slowest = min(nm.linear_modes(system).eigenvalues, key=abs)
    assert -2 * slowest.real == pytest.approx(40 + 1e-7 * stated(BRICKS)[0] ** 2, rel=1e-5)


@pytest.mark.parametrize(
    ("steps", "said"),
    [
        ("*STEP, NLGEOM\n*STATIC\n{}*END STEP\n", "inputs 'load'"),
        ("*STEP\n*STATIC\n{}*END STEP\n" + FREQUENCY, "no preload"),
        ("*STEP\n*BUCKLE\n{}*END STEP\n" + FREQUENCY, "left out"),
        ("*STEP, NLGEOM\n*STATIC\n{}*END STEP\n*STEP\n*DYNAMIC\n*CLOAD, OP=NEW\n*END STEP\n", ""),
    ],
)
def test_loads_that_do_not_act_on_the_vibration_are_no_preload(load, steps, said):
    system = load(MODEL + steps.format("*CLOAD\nTip, 1, 500.\n"))
    np.testing.assert_allclose(frequencies(system), stated(BRICKS), rtol=2e-6)
    assert said in load.said


def test_a_nonlinear_static_step_is_a_preload_as_in_abaqus(load):
    text = (DECKS / "preloaded.inp").read_text()
    system = load(text.replace(", PERTURBATION", ""))
    np.testing.assert_allclose(frequencies(system), stated(text), rtol=2e-6)
    assert "CalculiX needs PERTURBATION" in load.said


def test_an_initial_stress_is_a_preload(load):
    held = MODEL + "Tip, 1, 3\n"
    expected = frequencies(load(held, preload={"stress": [900, 0, 0, 0, 70, 0]}))
    for lines in "Eall, 900., 0., 0., 0., 70.", "1,1,900,0,0,0,70,0\n2,1,900,0,0,0,70,0":
        system = load(f"{held}*INITIAL CONDITIONS, TYPE=STRESS\n{lines}\n")
        np.testing.assert_allclose(frequencies(system), expected, rtol=1e-9)


def test_arguments_replace_what_the_deck_has_or_lacks(load):
    plastic = BRICKS.replace("*DENSITY", "*PLASTIC\n200., 0.\n*DENSITY")
    stiffer = load(plastic, material=STEEL | {"young": 840e3})
    np.testing.assert_allclose(frequencies(stiffer), 2 * stated(BRICKS), rtol=2e-6)


def test_a_deck_without_sections_is_a_mesh_whose_plane_elements_mark_faces(load):
    text = MESH + "*ELEMENT, TYPE=CPS4, ELSET=End\n7, 1, 4, 8, 5\n"
    system = load(text, material=STEEL, fixed="End")
    assert "only mark faces" in load.said
    box = nm.System.from_mesh(nm.box_mesh((40, 3, 2), (2, 1, 1)), material=STEEL, fixed="xmin")
    np.testing.assert_allclose(frequencies(system), frequencies(box), rtol=1e-8)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("*BOUNDARY", "*EQUATION\n2\n9, 1, 1., 10, 1, -1.\n*BOUNDARY", r"\*EQUATION \(line 29\)"),
        ("*BOUNDARY", "*TIE, NAME=T\nA, B\n*TRANSFORM\n*BOUNDARY", r"\*TIE.*\*TRANSFORM"),
        ("*END STEP", "*MODEL CHANGE, REMOVE\n2\n*END STEP", "MODEL CHANGE"),
        ("*DENSITY", "*HYPERELASTIC\n1., 2.\n*DENSITY", "HYPERELASTIC.*change the answer"),
        ("*BOUNDARY", "*SHELL SECTION, ELSET=A\n*BOUNDARY", "shells"),
        ("*MATERIAL,", "*ELEMENT, TYPE=MASS\n9, 9\n*MATERIAL,", "type MASS"),
        ("*MATERIAL,", "*ELEMENT, TYPE=T3D2, ELSET=Eall\n9, 1, 9\n*MATERIAL,", "only solids"),
        ("*MATERIAL,", "*NODE\n99, 0, 0, 9\n*ELEMENT, TYPE=B31\n9, 1, 99\n*MATERIAL,", "beams"),
        ("C3D8", "C3D20R", "lacks 3 of its 20 nodes"),
        ("C3D8", "C3D4", "element 1 does not list the 4 nodes"),
        ("NSET=Nall", "NSET=Nall, SYSTEM=C", "rectangular"),
        ("Root, 1, 3", "Roots, 1, 3", "Did you mean 'Root'"),
        ("Root, 1, 3", "77, 1, 3", "node 77, which is not defined"),
        ("*BOUNDARY", "*BOUNDARY, SUBMODEL", "SUBMODEL"),
        ("MATERIAL=Steel", "MATERIAL=Stel", "Did you mean 'STEEL'"),
        ("ELSET=Eall, M", "ELSET=1, M", "such as 2, are in no .SOLID SECTION"),
        ("*DENSITY\n7.8E-9\n", "", "has no .DENSITY"),
        ("7.8E-9", "7,8E-9", "decimal comma"),
        ("210000., 0.3", "210000,0,3", "decimal comma"),
        ("210000., 0.3", "210000., 0.5", "Poisson"),
        ("210000., 0.3", "210000., 0.3, 0.\n1000., 0.3, 500.", "temperature"),
        ("210000., 0.3", "210000. 0.3", "Commas separate"),
        ("*DENSITY", "*DAMPING, STRUCTURAL=0.1\n*DENSITY", "ALPHA and BETA"),
        ("*END STEP", "*DLOAD\nEall, CENTRIF, 9., 0,0,0, 0,0,1\n*END STEP", "CENTRIF"),
        ("*END STEP", "*TEMPERATURE\nNall, 50.\n*END STEP", "a temperature is not supported"),
        ("*BOUNDARY", "*INCLUDE, INPUT=absent.inp\n*BOUNDARY", "cannot find 'absent.inp'"),
    ],
)
def test_what_would_change_the_answer_is_refused_by_name(load, old, new, message):
    with pytest.raises(nm.NlmodesError, match=f"(?s){message}"):
        load(BRICKS.replace(old, new))


@pytest.mark.parametrize("text", [BRICKS, ASSEMBLY], ids=["flat", "assembly"])
def test_a_deck_cut_anywhere_is_refused_or_suspected_or_whole(load, text):
    whole = load(text, read_mesh).arguments
    for end in range(0, len(text), 3):
        try:
            found = load(text[:end], read_mesh).arguments
        except nm.NlmodesError:
            continue
        incomplete = not found["material"] or not found["fixed"]  # `from_mesh` refuses those
        assert incomplete or "truncated" in load.said or repr(found) == repr(whole), text[:end]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.sampled_from(
        [ASSEMBLY, *((DECKS / f"{n}.inp").read_text() for n in ("wedges", "preloaded"))]
    ),
    st.integers(0, 10_000),
    st.integers(0, 20),
    st.sampled_from(["", ",", "\n", "*", "0", "-", '"', "=", "9" * 30, "\n*ELSET, ELSET=Eall\n"]),
)
def test_any_damage_gives_a_mesh_or_an_error(load, text, at, length, new):
    at %= len(text)
    try:
        mesh = load(text[:at] + new + text[at + length :], read_mesh)
    except nm.NlmodesError:
        return
    assert all(
        0 <= cells.nodes.min() <= cells.nodes.max() < len(mesh.points) for cells in mesh.blocks
    )
