"""The definition behind `System.from_mesh`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.memory import require_memory
from nlmodes.core.notices import warn
from nlmodes.native.bindings import bound
from nlmodes.native.callbacks import of_arrays
from nlmodes.solids import loads
from nlmodes.solids.body import Body, Part
from nlmodes.solids.checking import checked, require_held
from nlmodes.solids.elements import element
from nlmodes.solids.materials import MATERIAL_KEYS, make_damping, make_material, table
from nlmodes.solids.mesh import Mesh, shape_of
from nlmodes.solids.places import Places, text
from nlmodes.solids.solid import BYTES_AN_ENTRY, COARSEN, Solid
from nlmodes.solids.topology import raised
from nlmodes.structures.second_order import Force, Structure
from nlmodes.systems.definition import Definition, LazyField
from nlmodes.systems.field import VectorField

ARGUMENTS = ("material", "fixed", "damping", "inputs", "outputs", "preload", "order", "name")

#: The pairs of coupled nodes that each cell adds to a large mesh, with a linear field and a
#: quadratic one. They give a lower bound on memory before any work is done.
_PAIRS = {"tetra": (2, 38), "wedge": (10, 184), "hexahedron": (27, 235)}
# While the equations of every unknown are set up, an entry of K is held in several forms.
_FIELD_BYTES_AN_ENTRY = 150
# A run counts an error in velocity as the displacement that it makes in a time step, which is about
# this many times shorter than a radian of the lowest mode. Faster modes then count for no more
# than they move.
_FAST = 30.0
# The motion that is assumed, as a part of a nonlinear one, if no sample of the input shows any.
_UNSEEN = 1e-9


def define_solid(mesh: Mesh, **given: Any) -> Definition:
    """See `System.from_mesh`. An argument that is None is taken from `Mesh.arguments`."""
    table(given, "A solid", ARGUMENTS)
    arguments = dict.fromkeys(ARGUMENTS) | dict(mesh.arguments)
    arguments |= {key: value for key, value in given.items() if value is not None}
    damping = make_damping(arguments["damping"])
    inputs, wanted = (_named(arguments[key], key) for key in ("inputs", "outputs"))
    places = _places(mesh, arguments["order"])
    body = Body(places.mesh.points, _parts(places, arguments["material"]))
    preload = loads.make_preload(places, body, arguments["preload"])
    held = loads.supports(places, arguments["fixed"]) | preload.held
    require_held(places.mesh, held)
    if not (free := places.used[:, None] & ~held).any():
        raise NlmodesError("The supports hold every node, so nothing can move. Fix only a part.")

    B = np.zeros((free.sum(), len(inputs)))
    for column, (name, load) in enumerate(inputs.items()):
        B[:, column] = loads.load(places, body, load, f"Input {name!r}")[free]
        if not B[:, column].any():
            warn(f"Input {name!r} does nothing: it is zero, or acts only on the supports.")
    outputs = {}
    for name, output in wanted.items():
        weights, rate = loads.output(places, output, f"Output {name!r}")
        if abs(weights[free]).sum() <= np.sqrt(np.finfo(float).eps):
            warn(f"Output {name!r} lies on a support, and is always zero.")
        outputs[name] = np.concatenate([weights[free] * (not rate), weights[free] * rate])

    solid = Solid(places.mesh, replace(body), free, B, damping)
    if preload.force.any() or preload.displacement.any() or preload.stress is not None:
        solid.apply(preload)
    return _bind(solid, tuple(inputs), outputs, arguments["name"] or mesh.name, {})


def _bind(
    solid: Solid, inputs: tuple[str, ...], outputs: dict[str, Array], name: str, _: Any
) -> Definition:
    nodes, axes = np.nonzero(solid.free)
    labels = (nodes if solid.mesh.labels is None else solid.mesh.labels[nodes]).tolist()
    tails = [f"{'xyz'[axis]}{label}" for axis, label in zip(axes.tolist(), labels, strict=True)]
    return Definition(
        field=LazyField(2 * solid.size, len(inputs), partial(_field, solid)),
        state_names=tuple(letter + tail for letter in "uv" for tail in tails),
        input_names=inputs,
        parameters={},
        guess=np.concatenate([solid.rest, np.zeros(solid.size)]),
        outputs=outputs,
        name=name,
        rebind=partial(_bind, solid, inputs, outputs, name),
        compiled=False,
        structure=solid,
        motion_sizes=partial(_motion_sizes, solid),
    )


def _motion_sizes(solid: Solid, start: Array, inputs: Array) -> Array:
    """See `Definition.motion_sizes`. The displacement is that of the start, or a static one."""
    m, frequency, nonlinear = solid.size, solid.lowest_modes(1)[0][0], solid.scales[0]
    static = abs(solid.solve(solid.B.T)).max(axis=1) @ abs(inputs).max(axis=0)
    initial = max(abs(start[:m] - solid.rest).max(), abs(start[m:]).max() / frequency)
    # Past the onset of nonlinearity the static deflection is far less than the linear one.
    size = max(initial, min(static, nonlinear)) or _UNSEEN * nonlinear
    return np.repeat([size, _FAST * frequency * size], m)


def _named(given: Any, what: str) -> Mapping[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise NlmodesError(f"{what} must be a dict with a name for each, not {given!r:.80}.")
    return given


def _places(mesh: Mesh, order: Any) -> Places:
    """The mesh, checked, with the field that `order` asks for."""
    if isinstance(order, bool) or order not in (None, 1, 2):
        raise NlmodesError(
            f"order must be 1 (cells as they are) or 2 (a quadratic field), not {order!r}."
        )
    if order == 1 and any(c.rule == "reduced" and c.kind in _PAIRS for c in mesh.blocks):
        order = 2
        warn(
            "Linear bricks with reduced integration or incompatible modes get a quadratic field "
            "instead, which neither locks nor has hourglass modes. Expect slightly other results."
        )
    pairs = sum(
        len(cells.nodes) * _PAIRS[shape_of(cells.kind)][order != 1 or cells.kind not in _PAIRS]
        for cells in mesh.blocks
        if shape_of(cells.kind) in _PAIRS
    )
    count = sum(len(cells.nodes) for cells in mesh.blocks)
    # The factors of K take at least as much as K does.
    require_memory(2 * 9 * BYTES_AN_ENTRY * pairs, f"A solid of {count:,} cells", COARSEN)
    mesh = checked(mesh)
    return Places(mesh, np.zeros((0, 8), np.int64)) if order == 1 else Places(*raised(mesh))


def _parts(places: Places, given: Any) -> tuple[Part, ...]:
    if not isinstance(given, Mapping) or not given:
        raise NlmodesError(
            'A solid needs a material, such as {"young": 210e9, "poisson": 0.3, "density": 7800}, '
            "or one of those for each group of cells."
        )
    blocks = places.mesh.blocks
    starts = np.cumsum([0, *(len(cells.nodes) for cells in blocks)])
    owner = np.full(starts[-1], -1)
    if any(key in MATERIAL_KEYS and not isinstance(given[key], Mapping) for key in given):
        materials, owner[:] = [make_material(given, "The material")], 0
    else:
        materials = [make_material(given[key], f"The material of group {key!r}") for key in given]
        for index, key in enumerate(given):
            rows = places.cells(key, "A material")
            if (taken := owner[rows].max()) >= 0:
                raise NlmodesError(
                    f"Groups {list(given)[taken]!r} and {key!r} share cells, and both have a "
                    "material. Give each cell one."
                )
            owner[rows] = index
    parts = []
    for cells, start in zip(blocks, starts, strict=False):
        own = owner[start : start + len(cells.nodes)]
        if own.min() < 0:
            centre = places.mesh.points[cells.nodes[own.argmin()]].mean(axis=0)
            raise NlmodesError(
                f"{(owner < 0).sum()} cells have no material, such as the one at {text(centre)}. "
                "Give a material for each group of cells."
            )
        for index in np.unique(own):
            rows, shape = np.flatnonzero(own == index), element(cells.kind, cells.rule)
            parts.append(Part(shape, materials[index], cells.nodes[rows], start + rows))
    return tuple(parts)


def _field(solid: Solid) -> VectorField:
    """The equations of every unknown, for `System.rhs` and `System.simulate`."""
    m, pattern = solid.size, solid.pattern
    require_memory(
        _FIELD_BYTES_AN_ENTRY * pattern.nnz,
        f"Working on all {m:,} unknowns of a solid at once",
        "Simulate a reduced model of it instead.",
    )

    def force(x: Array, u: Array) -> Array:
        return solid.force(x[None, :m] - solid.rest)[0]

    def tangent(x: Array, u: Array) -> Array:
        return solid.stiffness_of(solid.displaced(x[:m])).data

    functions = bound(of_arrays(force, 2 * m, 0, m), of_arrays(tangent, 2 * m, 0, pattern.nnz))
    indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    elastic = Force(*functions, *indices)
    # K x loses digits to cancellation in a thin body, so the force holds the linear term too.
    matrices = solid.M, solid.C, sparse.csr_array((m, m)), sparse.csr_array(solid.B)
    return Structure(*matrices).field(elastic)
