"""The small system: a large structure's equations, tested against the vectors of a subspace."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from nlmodes.core.archive import Section
from nlmodes.core.arrays import Array
from nlmodes.structures.second_order import Structure
from nlmodes.subspaces import forces
from nlmodes.subspaces.subspace import Subspace
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.definition import Definition
from nlmodes.systems.equilibrium import equilibrium_at
from nlmodes.systems.outputs import Output


@dataclass(frozen=True, eq=False)
class SmallEquations:
    """diag(masses) a'' + C a' + K a + g(a, a') = B u, in r coordinates. It is plain data."""

    masses: Array  #: (r,)
    C: Array  #: (r, r)
    K: Array  #: (r, r), the tangent at rest
    B: Array  #: (r, n_inputs)
    rest: Array  #: (r,)
    #: (2,): a displacement and a velocity of the leading mode, at which it turns nonlinear
    scales: Array
    noise: float  #: a relative change in the force that rounding cannot explain
    #: (r, monomials) in a - rest, or in that and a'; see `forces.coefficients_of`. It has no
    #: columns if g is not a cubic, and has to be found by calling the large system.
    polynomial: Array
    tests: Array  #: in that case (r, m), the vectors that take a large force to a small one

    @property
    def is_polynomial(self) -> bool:
        return self.polynomial.size > 0

    @property
    def state_scales(self) -> Array:
        """(2 r,): sizes of equal energy. A stiff coordinate has to be solved for more finely."""
        (length, speed), masses = self.scales, self.masses / self.masses[0]
        stiffness = self.K.diagonal() / self.masses[0] * (length / speed) ** 2
        return np.r_[length / np.sqrt(stiffness), speed / np.sqrt(masses)]

    def describe(self) -> dict[str, Any]:
        """The entries of a saved file."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @classmethod
    def read(cls, saved: Section, r: int, m: int, n_inputs: int) -> "SmallEquations":
        """The inverse of `describe`."""
        shapes = {"masses": (r,), "C": (r, r), "K": (r, r), "B": (r, n_inputs), "rest": (r,)}
        shapes["scales"] = (2,)
        arrays = {key: saved.array(key, "f", shape) for key, shape in shapes.items()}
        polynomial = saved.array("polynomial", "f", (r, None))
        if polynomial.shape[1] not in (0, *map(forces.count_monomials, (r, 2 * r))):
            raise saved.wrong("polynomial")
        for key in "masses", "scales", "K":
            if not ((arrays[key].diagonal() if key == "K" else arrays[key]) > 0).all():
                raise saved.wrong(key)
        tests = saved.array("tests", "f", (r, 0 if polynomial.size else m))
        return cls(**arrays, noise=saved.value("noise", float), polynomial=polynomial, tests=tests)


def small_system(large: BaseSystem, subspace: Subspace, equations: SmallEquations) -> Any:
    """The `System` of these equations, with the name, the inputs and the outputs of `large`."""
    outputs = {name: subspace.output(large.output(name)) for name in large.output_names}
    source = None if equations.is_polynomial else (large, subspace.vectors)
    return large._of(
        _define(equations, large.name, large.input_names, outputs, source, large.is_linear, {})
    )


def _define(
    equations: SmallEquations,
    name: str,
    input_names: tuple[str, ...],
    outputs: Mapping[str, Output],
    source: tuple[BaseSystem, Array] | None,
    is_linear: bool,
    parameters: dict[str, float],
) -> Definition:
    r, rest = len(equations.rest), np.r_[equations.rest, 0 * equations.rest]
    if source is None:
        moving = equations.polynomial.shape[1] > forces.count_monomials(r)
        force = forces.polynomial_force(equations.polynomial, rest if moving else rest[:r])
    else:
        large, vectors = source
        linear = np.hstack([equations.K, equations.C, -equations.B])
        at_rest = (rest.reshape(2, r) @ vectors).ravel()
        force = forces.sampled_force(large._unscaled, at_rest, vectors, equations.tests, linear)
    structure = Structure.of(np.diag(equations.masses), equations.C, equations.K, equations.B)
    field = structure.field(force)
    scaled = replace(field, scales=equations.state_scales)
    return Definition(
        field=field,
        state_names=structure.state_names([f"basis_vector_{j + 1}" for j in range(r)]),
        input_names=input_names,
        parameters=parameters,
        guess=rest,
        outputs=outputs,
        name=name,
        rebind=partial(_define, equations, name, input_names, outputs, source, is_linear),
        is_linear=is_linear,
        compiled=source is None or source[0].compiled,
        structure=structure,
        projected=True,
        equilibrium=partial(equilibrium_at, scaled, rest, "at the guess"),
    )
