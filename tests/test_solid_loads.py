"""Supports, loads, preloads, damping and outputs of solids, against closed forms."""

import pickle

import numpy as np
import pytest
from solid_cases import STEEL, UNIT, at_rest, bar, block, natural, solid_of

import nlmodes as nm

ROLLERS = [{"group": axis + "min", "along": axis} for axis in "xyz"]
BENDING = 210e9 * 0.02 * 0.01**3 / 12
TIP = {"at": (1, 0.01, 0.005), "along": "z"}


def cantilever(cells=20, **arguments):
    return bar((cells, 1, 1), fixed="xmin", material=STEEL | {"poisson": 0.0}, **arguments)


def static(system, output):
    """The linear deflection under each input."""
    solid = solid_of(system)
    moved = solid.solve(solid.B.T)
    return system.output(output)(np.hstack([moved, 0 * moved]))


def test_each_kind_of_load_bends_a_cantilever_as_beam_theory_says():
    inputs = {
        "point": {"force": (0, 0, 1), "at": (0.61, 0.01, 0.004)},
        "end": {"force": (0, 0, 1), "group": "xmax"},
        "pressure": {"pressure": "zmin", "scale": 1 / 0.02},
        "shaker": {"acceleration": (0, 0, 1 / (7800 * 0.02 * 0.01))},
        "both": [{"force": (0, 0, 2), "x": 1}, {"pressure": {"z": 0.01}, "scale": 1 / 0.02}],
    }
    found = static(cantilever(inputs=inputs, outputs={"tip": TIP}), "tip") * BENDING
    exact = [0.61**2 * (3 - 0.61) / 6, 1 / 3, 1 / 8, 1 / 8, 2 / 3 - 1 / 8]
    assert found == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("kind", ["tetra", "tetra10", "wedge15", "wedge18", "hexahedron20"])
def test_a_pressure_on_all_sides_shrinks_a_block_evenly(kind):
    point = np.array([0.7, 1.3, 2.9])
    cube = nm.System.from_mesh(
        block(kind, (1, 2, 3)),
        material=UNIT | {"poisson": 0.2},
        fixed=ROLLERS,
        inputs={"p": {"pressure": {"group": ["xmax", "ymax", "zmax"]}}},
        outputs={"d": {"at": point, "along": (2, 1, 2)}},
        order=1,
    )
    assert static(cube, "d")[0] == pytest.approx(-(1 - 2 * 0.2) * point @ (2, 1, 2) / 3)


def test_a_dead_load_stretches_a_block_as_the_material_law_says():
    cube = nm.System.from_mesh(
        block("tetra10"),
        material=UNIT,
        fixed=ROLLERS,
        preload={"force": (1.5 * (1.5**2 - 1) / 2, 0, 0), "group": "xmax"},
        outputs={"end": {"at": (1, 0.3, 0.6), "along": "x"}},
    )
    assert at_rest(cube, "end") == pytest.approx(0.5, rel=1e-10)


def test_a_tip_load_bends_a_cantilever_into_the_elastica():
    """Mattiasson's (1981) elliptic integrals, for P L^2 / EI = 1."""
    outputs = {"across": TIP, "along": TIP | {"along": "x"}}
    beam = cantilever(50, preload={"force": (0, 0, BENDING), "group": "xmax"}, outputs=outputs)
    assert [at_rest(beam, name) for name in outputs] == pytest.approx([0.30172, -0.05643], 5e-4)


@pytest.mark.parametrize("how", ["displacement", "stress"])
@pytest.mark.parametrize("share", [-0.8, 3.0])
def test_an_axial_load_moves_the_frequency_of_a_guided_beam(how, share):
    """Its mode is cos(pi x), and its frequency goes as the root of 1 + load / Euler's load."""
    load, area = share * np.pi**2 * BENDING, 0.02 * 0.01
    # The beam as a whole could move sideways, so a node of the mode is held.
    fixed = [{"x": 0, "along": "x"}, {"x": 0.5, "z": 0.005, "along": "z"}, {"y": 0, "along": "y"}]
    stretch = load / area / 210e9 * (how == "displacement")
    preload = {"displacement": (stretch, 0, 0), "x": 1, "along": "x"}
    stress = [{"stress": (load / area, 0, 0, 0, 0, 0)}] * (how == "stress")
    beam = bar((24, 1, 1), material=STEEL | {"poisson": 0}, fixed=fixed, preload=[preload, *stress])
    unloaded = np.pi**2 * np.sqrt(BENDING / (7800 * area))
    assert natural(beam)[0] == pytest.approx(unloaded * np.sqrt(1 + share), rel=4e-3)


def test_a_column_buckles_at_eulers_load():
    euler = np.pi**2 / 4 * BENDING
    with pytest.raises(nm.NlmodesError, match=r"buckles .* at about (49|50)[.\d]*%"):
        cantilever(preload={"force": (-2 * euler, 0, 0), "group": "xmax"})
    nearly = cantilever(preload={"force": (-0.99 * euler, 0, 0), "group": "xmax"})
    assert natural(nearly)[0] < 0.12 * natural(cantilever())[0]


@pytest.mark.parametrize("load", [1e4, 3e4, 1e7])
def test_a_shallow_arch_that_snaps_through_is_refused(load):
    mesh = block("hexahedron27", (1, 0.02, 0.01), (12, 1, 1))
    mesh.points[:, 2] += 0.03 * np.sin(np.pi * mesh.points[:, 0]) ** 2
    with pytest.raises(nm.NlmodesError, match="snaps through"):
        nm.System.from_mesh(
            mesh, material=STEEL, fixed=["xmin", "xmax"], preload={"acceleration": (0, 0, -load)}
        )


@pytest.mark.parametrize(
    ("damping", "ratios"),
    [
        ({"M": 2.0, "K": 1e-5}, lambda w: 1 / w + 0.5e-5 * w),
        (0.02, lambda w: 0.02 * w[0] / w),
        ({"ratio": 0.03, "frequencies": (342.751270, 681.225478)}, lambda w: [0.03, 0.03]),
    ],
)
def test_damping_gives_the_ratios_asked_for(damping, ratios):
    system = bar(damping=damping)
    values = nm.linear_modes(system).eigenvalues
    values = np.array(sorted(values[values.imag > 0], key=abs))[:2]
    assert -values.real / abs(values) == pytest.approx(ratios(natural(system, 2)), rel=1e-6)


def test_every_way_to_name_a_place_holds_the_same_nodes():
    ways = [
        "XMIN",
        lambda points: points[:, 0] < 1e-9,
        {"x": 0},
        {"box": [(0, 0, 0), (0, 1, 1)]},
        {"nodes": [0, 1, 2, 3]},
        [{"group": "xmin", "along": "xz"}, {"x": 0, "along": "y"}],
    ]
    expected = bar((3, 1, 1), fixed="xmin").state_names
    assert len(expected) == 2 * 3 * 9 * 6
    for fixed in ways:
        assert bar((3, 1, 1), fixed=fixed).state_names == expected


def test_the_state_obeys_newtons_law_and_survives_pickling():
    system = bar(
        (3, 1, 1),
        damping={"M": 3.0},
        inputs={"shaker": {"acceleration": (0, 0, 1)}},
        outputs={"speed": {"at": (0.5, 0, 0), "along": "z", "rate": True}},
        fixed=[{"x": 0, "along": "xy"}, {"at": (0, 0, 0), "along": "z"}],
        preload={"acceleration": (0, 0, 1e-3)},
    )
    solid, m = solid_of(system), system.n_states // 2
    x, v = 1e-4 * np.random.default_rng(0).normal(size=(2, m))
    rates = pickle.loads(pickle.dumps(system)).rhs(np.r_[solid.rest + x, v], [2.0])
    force = 2 * solid.B[:, 0] - solid.K @ x - solid.nonlinear_force(x[None])[0]
    assert rates[:m] == pytest.approx(v)
    assert solid.M @ (rates[m:] + 3 * v) == pytest.approx(force, abs=1e-9 * abs(force).max())
    assert system.output("speed")(np.r_[x, np.ones(m)]) == pytest.approx(1)
