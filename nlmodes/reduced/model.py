"""`ReducedModel`: a family as a small ODE, with the same `simulate` as a full model."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from nlmodes.core import archive, checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.families import entries
from nlmodes.families.atlas import Coordinate
from nlmodes.families.family import Orbits
from nlmodes.linalg.factors import LU
from nlmodes.native.kernels import OK, OUTSIDE
from nlmodes.reduced import advice, fitting, paths, table
from nlmodes.reduced.assembly import Extras, assemble, coarsened, extended
from nlmodes.reduced.control import as_control
from nlmodes.reduced.direct import compile_direct
from nlmodes.reduced.estimate import LARGE_ERROR, Estimate, Estimator
from nlmodes.reduced.locate import locate
from nlmodes.reduced.projection import Compiled, Projection
from nlmodes.reduced.report import Report, read_report
from nlmodes.simulation import (
    Run,
    Signal,
    Trajectory,
    as_signal,
    check_outputs,
    check_rtol,
    check_state,
    check_times,
)
from nlmodes.simulation import integrate as integrate_field
from nlmodes.system import System
from nlmodes.systems.constraints import consistent_start, is_consistent
from nlmodes.systems.drift import warn_if_drifting
from nlmodes.systems.field import VectorField, dense_pattern
from nlmodes.systems.limits import Limits
from nlmodes.systems.outputs import Output

FORMS = ("projected", "decoupled", "paper")  # the last two are the same
_COARSER = 0.3  # the error of the series that a table is sampled from, as a share of its own
_FINEST_STEP = 0.01  # the least relative tolerance of a time step, likewise
_AT_THE_EDGE = 0.999  # a run that ends beyond this share of a range has left that range


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """A small ODE that stands in for a full model. Made by `reduce`.

    Its states are named in `state_names`, and are all zero at rest. The first two are
    q cos(theta) and q sin(theta), which unlike (theta, q) are regular at rest.

    Attributes
    ----------
    family : Family or MultiFamily
        The nonlinear modes that it keeps.
    form : {"projected", "decoupled", "paper"}
        The equations of its Floquet coordinates, as given to `reduce`.
    table : bool or None
        As given to `reduce`; `tabulated` says what came of it.
    report : object or None
        For a model that `reduce` chose for a `System`: its `n_states`, `error`, `speedup`,
        `build_seconds`, `recipe` and `full_is_better`. Print it for a summary.

    Examples
    --------
    >>> import nlmodes as nm
    >>> rom = nm.reduce(nm.continue_mode(nm.models.pendulum(), q_max=0.5))
    >>> rom.simulate([0, 1, 2], x0=[0.3, 0.0]).x.shape
    (3, 2)
    """

    family: Orbits
    _coordinates: tuple[Coordinate, ...] = ()
    _extras: Extras | None = None
    form: str = "projected"
    table: bool | None = None
    _plan: fitting.Plan | None = None  #: of the table, if there are more than two states
    report: Report | None = None

    @property
    def system(self) -> System:
        """The full model."""
        return self.family.system

    @property
    def n_states(self) -> int:
        """The number of reduced states."""
        return self._projection.size

    @property
    def n_inputs(self) -> int:
        """The number of inputs, which are those of the full model."""
        return self.system.n_inputs

    @property
    def q_max(self) -> float:
        """The model is valid up to this amplitude of its first mode."""
        return float(self._projection.bounds[0, 1])

    @property
    def tabulated(self) -> bool:
        """Whether a step reads a table, so that its cost does not depend on the full model."""
        silence = Signal(np.zeros(1), np.zeros((1, self.n_inputs)))
        return not self._field_under(silence).costly

    @property
    def state_names(self) -> tuple[str, ...]:
        """Of the reduced states: the family's, Floquet coordinates, then extra states."""
        names = ["q_cos", "q_sin"] + [f"q{j + 2}" for j in range(len(self._projection.bounds) - 1)]
        for j, pair in enumerate(self._coordinates, start=1):
            names += [f"psi{j}"] if pair.is_real else [f"psi{j}_real", f"psi{j}_imag"]
        return (*names, *(f"extra{j + 1}" for j in range(self.n_states - len(names))))

    def rhs(self, y: Any, u: Any = None) -> Array:
        """The rates of the reduced states.

        Parameters
        ----------
        y : array_like, shape (..., n_states)
            A reduced state, or a stack of them.
        u : array_like, shape (..., n_inputs), optional
            The inputs. Default: zero.

        Returns
        -------
        ndarray, shape (..., n_states)
            dy/dt. It is NaN outside the model's range.
        """
        rows = self._rows(y)
        return self.field.values(rows, self._inputs(u, y)).reshape(np.shape(y))

    def reconstruct(self, y: Any, u: Any = None) -> Array:
        """The full state for which a reduced one stands.

        Parameters
        ----------
        y : array_like, shape (..., n_states)
            A reduced state, or a stack of them.
        u : array_like, shape (..., n_inputs), optional
            The inputs, which matter only to algebraic variables. Default: zero.

        Returns
        -------
        ndarray, shape (..., system.n_states)
            It is NaN outside the family.
        """
        x = self._projection.states(self._rows(y))
        if u is not None and self._feedthrough.any():
            x += self._inputs(u, y) @ self._feedthrough.T
        return x.reshape(*np.shape(y)[:-1], self.system.n_states)

    def project(self, x: Any) -> Array:
        """The reduced state of a full one: they differ in the dropped modes only.

        Parameters
        ----------
        x : array_like, shape (system.n_states,), or dict
            A full state within the family's range.

        Returns
        -------
        ndarray, shape (n_states,)
        """
        return locate(self._projection, check_state(self.system, x), self._scales)

    def simulate(
        self,
        t: Any,
        x0: Any = None,
        u: Any = None,
        *,
        rtol: float = 1e-8,
        outputs: Any = None,
        estimate_error: bool = True,
    ) -> Run:
        """Integrate in time. The run ends, with a warning, if it leaves the model's range.

        Parameters
        ----------
        t : array_like, shape (m,)
            Increasing times at which the result is wanted.
        x0 : array_like, shape (system.n_states,), or dict, optional
            The full state at t[0]. Default: rest.
        u : callable or array_like, optional
            The input, as for `System.simulate`.
        rtol : float
            The relative tolerance of a time step. For a table of more than two states it is no
            finer than a hundredth of the table's own accuracy.
        outputs : name, index or vector, or a list of them, optional
            What `run.y` holds. The error estimate is then of the worst of them, and otherwise of
            the whole state.
        estimate_error : bool
            Whether to estimate the error, and check that the modes left out are stable. The cost
            of that grows with the size of the full model.

        Returns
        -------
        Run
            Its full states are found only when `run.x` is read.
        """
        system = self.system
        times, rtol, wanted = check_times(t), check_rtol(rtol), check_outputs(system, outputs)
        signal = as_signal(u, times, system.n_inputs)
        warn_if_drifting(system, wanted)
        start = self._start(x0, signal.at(times[:1])[0])
        y0 = np.zeros(self.n_states) if x0 is None else self.project(start)
        as_run = partial(self._as_run, signal=signal, outputs=wanted)
        path = self._path(times, y0, signal, rtol, keep_steps=estimate_error, so_far=as_run)
        error, messages = None, []
        if path.status != OK:
            messages.append(f"The simulation ended early: {path.reason}.")
        if estimate_error:
            error, samples, instability = self._estimate(path, signal, start, wanted)
            error = max(error, rtol)
            if instability is not None:
                messages.append(advice.unstable(system, self._kept, instability))
            if not error <= LARGE_ERROR:
                where = "an output" if wanted else "the state as a whole"
                size = f"about {error:.0%}" if error < 1 else "100% or more"
                remedy = self._advice(error=samples)
                messages.append(f"The reduced model is off by {size} in {where}. {remedy}")
            elif instability is None:
                self._warn_of_resonance(float(np.hypot(*path.step_y[:, :2].T).max(initial=0.0)))
        for message in messages:
            warn(message)
        return as_run(path, error=error)

    def to_control(self, outputs: Any = None, *, name: str | None = None) -> Any:
        """The model as a system of python-control, which is the extra ``nlmodes[control]``.

        Parameters
        ----------
        outputs : name, index or vector, or a list of them, optional
            Its output signals. Default: the full model's named outputs, or else its states.
        name : str, optional
            The name of the system, by which `control.interconnect` knows it.

        Returns
        -------
        control.NonlinearIOSystem
            Its inputs have the full model's names, with "_" for any ".". Its states are the
            reduced ones: zero at rest, and `project` gives those of any other start.
        """
        system = self.system
        names = system.output_names or system.state_names
        return as_control(
            self, check_outputs(system, list(names) if outputs is None else outputs), name
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file for `nlmodes.load`. A failure leaves any old file whole.

        Parameters
        ----------
        path : str or path-like
        """
        archive.save(path, self._contents())

    def _contents(self) -> dict[str, Any]:
        """What a saved file holds; see docs/files.md."""
        none = np.zeros((0, self.system.n_states))
        basis, tests = self._extras or (none, none)
        own: dict[str, Any] = {
            "form": self.form,
            "coordinates": [entries.describe_coordinate(pair) for pair in self._coordinates],
            "extra_basis": np.asarray(basis, float),
            "extra_tests": np.asarray(tests, float),
            "table": self.table,
            "report": self.report and asdict(self.report),
        }
        if self._plan is not None:
            own |= {"table_extent": self._plan.extent, "table_accuracy": self._plan.accuracy}
        return self.family._contents() | {"kind": "reduced model", "reduced": own}

    @cached_property
    def field(self) -> VectorField:
        """The model as solvers see it."""
        return self._direct if self._table is None else self._as_field(self._table, costly=False)

    @cached_property
    def _direct(self) -> VectorField:
        """The same without a table: smooth and exact, and slower."""
        return self._as_field(compile_direct(self._projection), costly=True)

    def _field_under(self, signal: Signal) -> VectorField:
        """`field` or, of two states and too many inputs for that, a table of the driven ones."""
        crowded = self.n_inputs > table.MOST_INPUTS and self.n_states == 2
        if not crowded or self.table is False or signal.function is not None:
            return self.field
        driven = np.flatnonzero(signal.values.any(axis=0))
        if (key := driven.tobytes()) not in self._partial_fields:
            code = table.tabulate(self.system.field, self.family.atlas, driven)
            self._partial_fields[key] = self._as_field(code, costly=False) if code else self.field
        return self._partial_fields[key]

    @cached_property
    def _partial_fields(self) -> dict[bytes, VectorField]:
        return {}

    def _as_field(self, code: Compiled, *, costly: bool) -> VectorField:
        size, raised = self.n_states, self._projection.full.raised
        return VectorField(
            size, self.n_inputs, code.rates, code.jacobian, code.data, *dense_pattern(size),
            self._scales, owners=code.owners, raised=raised, costly=costly,
        )  # fmt: skip

    @cached_property
    def _table(self) -> Compiled | None:
        if self.table is not False and self.n_states == 2:
            return table.tabulate(self.system.field, self.family.atlas, np.arange(self.n_inputs))
        return self._plan and fitting.fit(self._equations(self._plan), np.inf, self._beyond)

    def _equations(self, plan: fitting.Plan) -> fitting.Equations:
        made = self._coarse(plan.accuracy * _COARSER)._projection
        return fitting.Equations(made, self._units, self._fastest, plan)

    @property
    def _beyond(self) -> VectorField | None:
        """What takes over outside the range of the table."""
        return None if self.table else self._direct

    @property
    def _accuracy(self) -> float:
        """The relative accuracy to which `field` is smooth."""
        return max(self.family.accuracy, self._plan.accuracy if self._plan else 0.0)

    @cached_property
    def _modal(self) -> Projection:
        """The projection without extra states."""
        parts = self.system.field, self.family.atlas, self._coordinates
        return assemble(*parts, decoupled=self.form != "projected")

    @cached_property
    def _projection(self) -> Projection:
        return self._modal if self._extras is None else extended(self._modal, self._extras)

    def _sharing(self, other: "ReducedModel") -> "ReducedModel":
        """This model, spared the work that `other` has done on the same modes."""
        vars(self)["_modal"] = other._modal
        return self

    def _coarse(self, tolerance: float) -> "ReducedModel":
        """This model without a table, and with its series cut to a relative `tolerance`."""
        model = replace(self, _plan=None)
        vars(model)["_modal"] = coarsened(self._modal, self.family.atlas, tolerance)
        return model

    def _estimate(
        self, path: Trajectory, signal: Signal, start: Array, outputs: Sequence[Output]
    ) -> Estimate:
        return self._estimator(self._field_under(signal), path, signal, start, outputs)

    @cached_property
    def _estimator(self) -> Estimator:
        decay = abs(self._kept[0].real)
        return Estimator(self._projection, self._feedthrough, self._fastest, decay)

    @cached_property
    def _feedthrough(self) -> Array:
        """(n, n_inputs): how far the inputs move the algebraic variables at once, near rest."""
        field, rest = self.system.field, self._projection.rest
        if field.algebraic is None or not self.n_inputs:
            return np.zeros((len(rest), self.n_inputs))
        block = field.algebraic.block(field.matrix(field.jacobians(rest[None])[0]))
        pushes = field.algebraic.left.T @ self.system.input_matrix(rest)
        return -field.algebraic.right @ LU(block).solve(pushes)

    @cached_property
    def _limits(self) -> Limits | None:
        limits = self.system._definition.limits
        return limits and paths.in_span(limits, self._projection, self._feedthrough)

    def _start(self, x0: Any, u: Array) -> Array:
        """The full state from which a run starts, under the input u."""
        system = self.system
        start = self._projection.rest if x0 is None else check_state(system, x0)
        if system.field.algebraic is None or (x0 is None and not u.any()):
            return start
        if is_consistent(system.field, start, u):
            return start
        return consistent_start(system.field, system.state_names, start, u, note=x0 is not None)

    def _as_run(
        self,
        path: Trajectory,
        signal: Signal,
        outputs: Sequence[Output],
        error: float | None = None,
    ) -> Run:
        direct = self._feedthrough.any() or any(output.uses_input for output in outputs)
        inputs = signal.at(path.t) if direct else None
        values = [self._observe(output, path.y, inputs) for output in outputs]
        return Run._from_trajectory(
            path,
            system=self.system,
            signal=signal,
            label="reduced",
            outputs=outputs,
            reconstruct=partial(self.reconstruct, path.y, inputs),
            y=np.column_stack(values) if values else None,
            error_estimate=error,
        )

    def _path(
        self,
        t: Array,
        y0: Array,
        signal: Signal,
        rtol: float,
        *,
        keep_steps: bool = False,
        so_far: Callable[[Trajectory], Run] | None = None,
    ) -> Trajectory:
        """`integrate`, as far as the model's range and the full model's limits allow."""
        rtol = max(rtol, _FINEST_STEP * self._plan.accuracy) if self._plan else rtol
        keep_steps |= self._limits is not None
        path = integrate_field(
            self._field_under(signal),
            t,
            y0,
            signal,
            rtol=rtol,
            keep_steps=keep_steps,
            partial=so_far,
        )
        if path.status == OUTSIDE:
            path = replace(path, reason=self._exit(path.t_stop, path.y_stop))
        if self._limits is None or not len(path.step_t):
            return path
        return paths.until_limit(path, self._projection, self._limits, signal)

    @cached_property
    def _scales(self) -> Array:
        """For each state, the size that moves the full state as far as q's first panel does."""
        scales = self.system.field.scales
        lengths = []
        for pair in (*self.family.atlas.modes, *self._coordinates):
            length = np.linalg.norm(pair.mode.right / scales)
            lengths += [length] if pair.is_real else [np.sqrt(2) * length] * 2
        if self._extras is not None:
            lengths += list(np.linalg.norm(self._extras.basis / scales, axis=1))
        return self.family.atlas.axis.breaks[1] * lengths[0] / np.array(lengths)

    @property
    def _units(self) -> Array:
        """Likewise, as far as the largest q does."""
        return self._scales * (self.q_max / self._scales[0])

    @property
    def _kept(self) -> tuple[complex, ...]:
        return tuple(
            pair.mode.eigenvalue for pair in (*self.family.atlas.modes, *self._coordinates)
        )

    @property
    def _invariant(self) -> bool:
        return bool(getattr(self.family, "invariant", False))

    @property
    def _fastest(self) -> float:
        return max(self.family.atlas.omega.max(), *map(abs, self._kept))

    def _observe(self, output: Output, y: Array, u: Array | None = None) -> Array:
        """An output along reduced states, without the full ones where the output is linear."""
        made, weights = self._projection, output.vector
        if weights is None:
            return output(self.reconstruct(y, u), u)
        values = made.observed(weights).states(y)[:, 0]
        return values if u is None else values + u @ (weights @ self._feedthrough)

    def _advice(
        self, frequencies: Sequence[float] | None = None, error: Array | None = None
    ) -> str:
        """What to do about a large error, given the band of the input or samples of the error."""
        extras = 0 if self._extras is None else len(self._extras.basis)
        return advice.remedy(self.system, self._kept, self._invariant, extras, frequencies, error)

    def _warn_of_resonance(self, q: float | None = None) -> None:
        """Warn if, at amplitudes up to q, a harmonic of the mode drives a dropped one."""
        for onset, message in self._resonances:
            if onset <= (self.q_max if q is None else q):
                warn(message)

    @cached_property
    def _resonances(self) -> list[tuple[float, str]]:
        return advice.resonances(self.system, self.family.atlas, self._kept)

    def _exit(self, t: float, y: Array) -> str:
        """Why a run could not go on from the state y."""
        bounds, left = self._projection.bounds, f"the state left the family at t = {t:.8g}"
        further, psi = np.split(y[2:] / _AT_THE_EDGE, [len(bounds) - 1])
        if np.hypot(*y[:2]) > _AT_THE_EDGE * self.q_max:
            return f"{left}, at q = {self.q_max:.6g}, where it ends ({self.family.stop_reason})"
        if ((further < bounds[1:, 0]) | (further > bounds[1:, 1])).any():
            return f"{left}, in the amplitude of a further mode; build it with a wider range"
        if self.table and self._plan and np.linalg.norm(psi / self._plan.extent) > 1:
            return (
                f"the state left the range of the table at t = {t:.8g}; without table=True, the "
                "model goes on from there by calling the full one"
            )
        return (
            f"{left}, where its states stop being coordinates; use a weaker input or a smaller x0"
        )

    def _inputs(self, u: Any, y: Any) -> Array:
        """A row of inputs for each of the reduced states y."""
        inputs, shape = checks.real_array(0.0 if u is None else u, "u"), np.shape(y)[:-1]
        try:
            inputs = np.broadcast_to(inputs, (*shape, self.n_inputs))
        except ValueError:
            raise NlmodesError(
                f"u has shape {inputs.shape}; its last axis must be {self.n_inputs} long."
            ) from None
        return inputs.reshape(int(np.prod(shape)), self.n_inputs)

    def _rows(self, y: Any) -> Array:
        y = np.asarray(y, float)
        if y.shape[-1:] != (self.n_states,):
            raise NlmodesError(
                f"The reduced state has shape {y.shape}; its last axis must be {self.n_states} "
                "long. `project` turns a full state into a reduced one."
            )
        return y.reshape(-1, self.n_states)

    def __reduce__(self) -> tuple[Any, ...]:
        # What is cached holds addresses, which mean nothing in another process.
        return ReducedModel, tuple(getattr(self, part.name) for part in fields(ReducedModel))

    def __repr__(self) -> str:
        return (
            f"<ReducedModel of {self.system.name!r}: {self.n_states} states for "
            f"{self.system.n_states}, valid to q = {self.q_max:.6g}>"
        )


def read_reduced(saved: archive.Section, family: Orbits) -> ReducedModel:
    """The reduced model of `family` that a file holds."""
    if (form := saved.value("form", str)) not in FORMS:
        raise archive.unknown("form of reduced model", form)
    pairs = [entries.read_coordinate(part, family.atlas) for part in saved.sections("coordinates")]
    basis = saved.array("extra_basis", "f", (None, family.system.n_states))
    extras = Extras(basis, saved.array("extra_tests", "f", basis.shape))
    wanted, plan = saved.value("table", (bool, type(None))), None
    if "table_accuracy" in saved:
        count = len(basis) + sum(1 if pair.is_real else 2 for pair in pairs)
        extent, accuracy = (
            saved.array("table_extent", "f", (count,)),
            saved.entries["table_accuracy"],
        )
        if not (isinstance(accuracy, float) and 0 < accuracy < 1 and (extent > 0).all()):
            raise saved.wrong("table_accuracy")
        plan = fitting.Plan(extent, accuracy)
    report = read_report(saved.section("report")) if "report" in saved else None
    parts = tuple(pairs), extras if len(basis) else None
    return ReducedModel(family, *parts, form, wanted, plan, report)
