"""Full transient runs of solids, and the pictures and files of their motion."""

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from scipy.linalg import eigh
from solid_cases import UNIT, bar, block, solid_of

import nlmodes as nm
from nlmodes.plots.solid import draw_shape
from nlmodes.solids.mesh import NODES

MIDDLE = {"mid": {"at": (0.5, 0.01, 0.005), "along": "z"}}


@pytest.mark.parametrize("linear", [False, True])
def test_a_small_step_load_gives_the_sum_of_the_linear_modes(linear):
    system = bar((4, 1, 1), inputs={"a": {"acceleration": (0, 0, 1e-3)}}, outputs=MIDDLE)
    solid = solid_of(system)
    squares, shapes = eigh(solid.K.toarray(), solid.M.toarray())
    t = np.linspace(0, 2 * np.pi / squares[0] ** 0.5, 30)
    x = (1 - np.cos(np.outer(t, squares**0.5))) * (solid.B[:, 0] @ shapes / squares) @ shapes.T
    exact = system.output("mid")(np.hstack([x, 0 * x]))
    run = (system.linearize() if linear else system).simulate(t, u=1.0, rtol=1e-5)
    assert run.completed
    assert abs(run["mid"] - exact).max() < 1e-4 * exact.max()


def test_a_large_free_swing_keeps_its_energy():
    system = bar((4, 1, 1), outputs=MIDDLE)
    solid = solid_of(system)
    (frequency,), (shape,) = solid.lowest_modes(1)
    start = np.r_[0 * shape, 0.012 * frequency * shape / shape.max()]
    run = system.simulate(np.linspace(0, 2 * np.pi / frequency, 40), start, rtol=1e-6)
    x, v = np.split(run.x, 2, axis=1)
    # Simpson's rule is exact for the work of a cubic force.
    potential = (x * (4 * solid.force(x / 2) + solid.force(x))).sum(axis=1) / 6
    energy = potential + (v * (solid.M @ v.T).T).sum(axis=1) / 2
    assert energy == pytest.approx(energy[0], rel=2e-4)
    assert 0.008 < run["mid"].max() < 0.0112  # a linear bar would reach 0.012


def stretched(kind):
    """A cube, and its displacements at stretches of 1, 1.2 and 1.1."""
    fixed = [{"group": axis + "min", "along": axis} for axis in "xyz"]
    solid = solid_of(nm.System.from_mesh(block(kind), material=UNIT, fixed=fixed, order=1))
    return solid, np.outer([0, 0.2, 0.1], (solid.body.points * [1, 0, 0])[solid.free])


@pytest.mark.parametrize("kind", NODES)
def test_the_facets_enclose_the_volume(kind):
    solid, _ = stretched(kind)
    assert np.linalg.det(solid.body.points[solid.facets] - 0.3).sum() / 6 == pytest.approx(1)


@pytest.mark.parametrize("kind", NODES)
def test_a_time_series_holds_the_displacement_and_the_true_stress(kind, tmp_path):
    solid, displacements = stretched(kind)
    solid.write_motion(tmp_path / "mode.xdmf", displacements, np.array([0, 0.5, 1]))
    assert [path.name for path in tmp_path.iterdir()] == ["mode.xdmf"]
    with meshio.xdmf.TimeSeriesReader(tmp_path / "mode.xdmf") as reader:
        points, cells = reader.read_points_cells()
        time, fields, _ = reader.read_data(1)
    assert (reader.num_steps, time, len(cells[0])) == (3, 0.5, len(solid.mesh.blocks[0].nodes))
    assert fields["displacement"] == pytest.approx(points * [0.2, 0, 0], abs=1e-6)
    for name in "stress_xx", "von_mises":
        assert fields[name] == pytest.approx(1.2 * (1.2**2 - 1) / 2, rel=1e-6)


def test_the_other_formats_hold_every_time_or_the_largest_motion(tmp_path):
    solid, displacements = stretched("tetra10")
    for name in "a.pvd", "b.vtu", "c.vtk":
        solid.write_motion(tmp_path / name, displacements, np.arange(3.0))
    assert 'timestep="1.0" file="a/0001.vtu"' in (tmp_path / "a.pvd").read_text()
    for name in "a/0001.vtu", "b.vtu", "c.vtk":
        assert meshio.read(tmp_path / name).point_data["displacement"].max() == pytest.approx(0.2)
    with pytest.raises(nm.NlmodesError, match=r"must end in \.xdmf"):
        solid.write_motion(tmp_path / "d.txt", displacements, np.arange(3.0))


@pytest.mark.parametrize(("size", "note"), [(1.0, "0.4, to scale"), (0.01, "magnified 50 times")])
def test_the_drawn_shape_states_its_scale(size, note):
    solid, displacements = stretched("hexahedron20")
    figure, ax = plt.subplots()
    draw_shape(ax, solid, 2 * size * displacements[1])
    assert note in ax.texts[0].get_text()
    assert len(ax.collections[1].get_paths()) == len(solid.facets) / 2  # three sides of six
    plt.close(figure)
