"""`System`: the public model, put together above every source of models and the simulator."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from nlmodes.expressions.equations import define_equations
from nlmodes.functions.definitions import define_function, define_structure
from nlmodes.meshes import read_mesh
from nlmodes.simulation import Run, simulate_system
from nlmodes.solids.definition import define_solid
from nlmodes.structures.second_order import Structure
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.definition import Definition, with_mass
from nlmodes.systems.linear import linearized


class System(BaseSystem):
    """A model with inputs, x' = f(x, u). It never changes once made.

    numba compiles `f` where it can. Numbers and arrays that `f` reads from outside are copied
    now, so make a new System after changing one; that compiles nothing.

    Parameters
    ----------
    f : callable
        ``f(x, u)`` takes arrays of shapes (n_states,) and (n_inputs,), and returns dx/dt as an
        array, list or tuple.
    n_states : int
        The length of x.
    n_inputs : int, optional
        The length of u.
    jacobian : callable, optional
        ``jacobian(x, u)`` gives df/dx, dense or SciPy sparse. Default: differences.
    mass : array_like or sparse matrix, shape (n_states, n_states) or (n_states,), optional
        A constant matrix E, or its diagonal, for the model E x' = f(x, u). It may be singular:
        a row of zeros makes that entry of f a constraint, which must be of index 1.
    guess : array_like of shape (n_states,), or dict, optional
        Where to look for the fixed point. Default: zero.
    sparsity : array_like or sparse matrix, shape (n_states, n_states), optional
        Nonzero wherever df/dx can be. Default: found by trial evaluations.
    parameters : dict, optional
        Names and values. `f` and `jacobian` then take a third argument, the array of values.
    state_names, input_names : sequence of str, optional
        Default: x0, x1, ... and u, or u0, u1, ...
    outputs : dict, optional
        Names, each with a vector c (y = c @ x), a function of x or a function of (x, u).
    name : str, optional
        For titles and messages.

    Attributes
    ----------
    name : str
    n_states, n_inputs : int
    state_names, input_names, output_names : tuple of str
    guess : ndarray, shape (n_states,)
    compiled : bool
        False if the solvers have to call back into Python for `f`, which is slower.
    is_linear : bool
        True for the result of `linearize`.

    Examples
    --------
    >>> import nlmodes as nm
    >>> def f(x, u):
    ...     return x[1], u[0] - 0.05 * x[1] - x[0] - x[0] ** 3
    >>> system = nm.System(f, n_states=2, state_names=["x", "v"])
    >>> system.rhs([2, 0])
    array([  0., -10.])
    """

    def __init__(
        self,
        f: Callable[..., Any],
        n_states: int,
        *,
        n_inputs: int = 1,
        jacobian: Callable[..., Any] | None = None,
        mass: Any = None,
        guess: Any = None,
        sparsity: Any = None,
        parameters: Mapping[str, float] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        outputs: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        definition = define_function(
            f, n_states, n_inputs, jacobian, guess, sparsity, parameters,
            state_names, input_names, outputs, name,
        )  # fmt: skip
        self._define(definition if mass is None else with_mass(definition, mass))

    @staticmethod
    def _of(definition: Definition) -> "System":
        system = System.__new__(System)
        system._define(definition)
        return system

    @staticmethod
    def from_equations(
        equations: Mapping[str, str],
        *,
        constraints: Mapping[str, str] | None = None,
        parameters: Mapping[str, float] | None = None,
        inputs: Sequence[str] = (),
        guess: Any = None,
        definitions: Mapping[str, str] | None = None,
        outputs: Mapping[str, str] | None = None,
        name: str | None = None,
    ) -> "System":
        """A model from the text of each state's derivative.

        The Jacobian is exact, the text is parsed and never run, and saved files carry the model.

        Parameters
        ----------
        equations : dict
            The name of each state, with the formula for its derivative.
        constraints : dict, optional
            The name of each algebraic variable, with a formula that is held at zero. They follow
            the states in x, and the formulas together must determine them (index 1).
        parameters : dict, optional
            Names and values.
        inputs : sequence of str, optional
            The names of the inputs. One that is also a parameter is added to its value.
        guess : array_like of shape (n_states,), or dict, optional
            Where to look for the fixed point. Default: zero.
        definitions : dict, optional
            Named formulas, and functions such as ``"g(a, b)"``, for use in the others.
        outputs : dict, optional
            Names and formulas of quantities to report.
        name : str, optional
            For titles and messages.

        Returns
        -------
        System

        Examples
        --------
        >>> import nlmodes as nm
        >>> equations = {"x": "v", "v": "u - c*v - x - x^3"}
        >>> nm.System.from_equations(equations, parameters={"c": 0.05}, inputs=["u"])
        <System 'equations': n_states=2, n_inputs=1>
        """
        definition = define_equations(
            equations,
            constraints=constraints,
            parameters=parameters,
            inputs=inputs,
            guess=guess,
            definitions=definitions,
            outputs=outputs,
            name=name,
        )
        return System._of(definition)

    @staticmethod
    def second_order(
        M: Any,
        C: Any,
        K: Any,
        *,
        force: Callable[..., Any] | None = None,
        tangent: Callable[..., Any] | None = None,
        input_matrix: Any = None,
        guess: Any = None,
        parameters: Mapping[str, float] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        outputs: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> "System":
        """A structure, M x'' + C x' + K x + force(x, v) = input_matrix @ u, with the state (x, v).

        Parameters
        ----------
        M, C, K : array_like or sparse matrix, shape (m, m)
            Mass, damping and stiffness. M is never inverted.
        force : callable, optional
            ``force(x, v)`` gives the nonlinear forces, shape (m,).
        tangent : callable, optional
            ``tangent(x, v)`` gives d force/dx, or the pair (d force/dx, d force/dv).
            Default: differences.
        input_matrix : array_like or sparse matrix, shape (m, n_inputs), optional
            Default: one input, which pushes on the first coordinate.
        guess : array_like of shape (m,) or (2 m,), or dict, optional
            Where to look for the fixed point. Default: zero.
        parameters : dict, optional
            Names and values. Both callables then take the array of values as a third argument.
        state_names : sequence of str, optional
            For x alone, when each velocity's name ends in ``_dot``, or for all of (x, v).
        input_names : sequence of str, optional
            Default: u, or u0, u1, ...
        outputs : dict, optional
            As for `System`. A vector covers x alone or all of (x, v).
        name : str, optional
            For titles and messages.

        Returns
        -------
        System

        Examples
        --------
        >>> import nlmodes as nm
        >>> chain = nm.System.second_order([[1, 0], [0, 1]], [[0, 0], [0, 0]], [[2, -1], [-1, 2]])
        >>> nm.linear_modes(chain).frequencies.round(4)
        array([1.    , 1.7321])
        """
        structure = Structure.of(M, C, K, input_matrix)
        definition = define_structure(
            structure, force, tangent, guess, parameters, state_names, input_names, outputs, name
        )
        return System._of(definition)

    @staticmethod
    def from_mesh(
        mesh: Any,
        *,
        material: Mapping[Any, Any] | None = None,
        fixed: Any = None,
        damping: Any = None,
        inputs: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        preload: Any = None,
        order: int | None = None,
        name: str | None = None,
    ) -> "System":
        """An elastic solid with large displacements and small strains (St Venant-Kirchhoff).

        Its state is the free displacements and then their rates, named ``ux7`` and ``vx7`` for
        node 7. An Abaqus or CalculiX deck supplies the arguments that are left out.

        A *place*, below, is the name or number of a group; a function from points (n, 3) to a
        mask; or a dict of conditions that must all hold: ``"group"``, ``"x"``, ``"y"`` or ``"z"``
        (a plane), ``"box"`` (two corners), ``"at"`` (a point), ``"nodes"`` or ``"where"``.

        Parameters
        ----------
        mesh : path or meshio.Mesh
            Tetrahedra, wedges and bricks, linear or quadratic. `box_mesh` makes a simple one.
        material : dict
            ``young``, ``poisson`` and ``density``; or ``stiffness`` (6, 6) in the order xx, yy,
            zz, yz, xz, xy, with ``density`` and perhaps ``axes``; or one such dict for each group.
        fixed : place or list of places
            The supports. A dict with ``"along": "xz"`` holds only those directions.
        damping : dict or float, optional
            ``{"M": a, "K": b}`` for C = a M + b K; or the damping ratio of the lowest mode, with
            C in proportion to M; or ``{"ratio": r, "frequencies": (w1, w2)}``. Default: none.
        inputs : dict, optional
            Names, each with the load at u = 1, or a list of loads: ``{"acceleration": a}`` for
            the load M a, ``{"force": f, "at": point}``, ``{"force": f, "group": g}`` for a total
            force spread evenly, or ``{"pressure": place, "scale": p}``. Loads keep their direction.
        outputs : dict, optional
            Names, each with ``{"at": point, "along": direction}`` for a displacement. Add
            ``"rate": True`` for the velocity.
        preload : dict or list of dict, optional
            Constant loads as in `inputs`, ``{"displacement": d}`` with the keys of a place, or an
            initial ``{"stress": s}`` of shape (6,). The solid vibrates about their equilibrium.
        order : {1, 2}, optional
            1 keeps linear cells linear, which makes them too stiff in bending. Default: they get
            a quadratic field, unless they come from a deck.
        name : str, optional
            For titles and messages. Default: the name of the file.

        Returns
        -------
        System

        Examples
        --------
        >>> import nlmodes as nm
        >>> bar = nm.System.from_mesh(
        ...     nm.box_mesh((1, 0.02, 0.01), (12, 1, 1)),
        ...     material={"young": 210e9, "poisson": 0.3, "density": 7800},
        ...     fixed=["xmin", "xmax"],
        ...     outputs={"middle": {"at": (0.5, 0.01, 0.005), "along": "z"}},
        ... )
        >>> nm.linear_modes(bar).frequencies[:2].round(1)
        array([342.8, 681.2])
        """
        arguments = {
            "material": material, "fixed": fixed, "damping": damping, "inputs": inputs,
            "outputs": outputs, "preload": preload, "order": order, "name": name,
        }  # fmt: skip
        given = {key: value for key, value in arguments.items() if value is not None}
        definition = define_solid(read_mesh(mesh, given), **given)
        return System._of(definition)

    def linearize(self) -> "System":
        """The linear model about the fixed point.

        Returns
        -------
        System
            It has the same states, in the same absolute coordinates, and the same outputs.
        """
        return self if self.is_linear else linearized(self)

    def simulate(
        self, t: Any, x0: Any = None, u: Any = None, *, rtol: float = 1e-8, outputs: Any = None
    ) -> Run:
        """Integrate the model in time.

        Parameters
        ----------
        t : array_like, shape (n_times,)
            Increasing output times. The run starts at the first.
        x0 : array_like of shape (n_states,), or dict, optional
            The start. The fixed point is the default, and fills in what a dict leaves out.
            Algebraic variables that violate their constraints are solved for, with a warning.
        u : optional
            The input: constants, a function of t, samples of shape (n_times, n_inputs), or a
            tuple (times, samples). Samples are joined by straight lines. Default: zero.
        rtol : float, optional
            The error allowed in a step, relative to the largest motion so far.
        outputs : optional
            What goes into ``run.y``: one or a list of what `output` takes.

        Returns
        -------
        Run
            The states and outputs at the times reached, and why the run ended.

        Examples
        --------
        >>> import nlmodes as nm
        >>> run = nm.models.duffing().simulate([0, 1, 2], x0={"x": 0.5})
        >>> run.x.shape, run.completed
        ((3, 2), True)
        """
        return simulate_system(self, t, x0, u, rtol=rtol, outputs=outputs)
