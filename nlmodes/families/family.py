"""`Family`: a nonlinear mode, as periodic orbits x(theta, q) with their Floquet pairs."""

import os
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.files import write_csv
from nlmodes.core.notices import warn
from nlmodes.families import diagnosis
from nlmodes.families.atlas import Resonance
from nlmodes.families.errors import backbone_errors
from nlmodes.families.motion import free_motion
from nlmodes.families.orbits import Orbits
from nlmodes.periodic.monodromy import Cycles, PeriodMap, needs_basis
from nlmodes.periodic.multipliers import SIDE_MARGIN, Multipliers, modal_basis, multipliers
from nlmodes.systems.modes import leading_modes

_MOST_COLUMNS = 50  # of states in a table, past which it is no longer read
_SAMPLED = np.array([0.4, 0.7, 1.0])  # the parts of its range at which a curve is checked


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Family(Orbits):
    """One nonlinear mode. Its 1-D arrays have an entry for each stored orbit, from q = 0.

    Attributes
    ----------
    system : System
        The model.
    completed : bool
        False if it was interrupted, the model failed, or a set goal was not met.
    invariant : bool
        Whether it comes from `make_invariant`.
    free : bool
        Whether its orbits run at the mode's own frequency, as for ``period="free"``.
    resonances : tuple
        The internal resonances that a free family met. Each has the `q` where it lies, the
        `ratio` (5 for 5:1), and the other mode's linear `frequency`.

    Examples
    --------
    >>> import nlmodes as nm
    >>> family = nm.continue_mode(nm.models.pendulum(), until={"phi": 2.0}, period="free")
    >>> print(f"{family.amplitude('phi')[-1]:.3f} {family.effective_frequency[-1]:.2f}")
    2.000 0.75
    """

    invariant: bool = False
    free: bool = False
    resonances: tuple[Resonance, ...] = ()

    @property
    def q(self) -> Array:
        """The amplitude coordinate."""
        return self.atlas.axis.nodes.copy()

    @property
    def omega(self) -> Array:
        """The frequency at which each orbit is forced, or runs if the family is free."""
        return self.atlas.omega.copy()

    @property
    def period(self) -> Array:
        """2 pi / omega."""
        return 2 * np.pi / self.omega

    @property
    def kappa(self) -> Array:
        """The mode's own Floquet exponent. At q = 0 it is the eigenvalue less i omega."""
        return self.atlas.modes[0].kappa.copy()

    @property
    def residual(self) -> Array:
        """The relative residual of each orbit: its last Newton correction or its Fourier tail."""
        return self.atlas.modes[0].residual.copy()

    @property
    def bridged(self) -> tuple[tuple[float, float], ...]:
        """Ranges of q where another mode crosses this one, and the family is a smooth stand-in."""
        return self.atlas.modes[0].bridges

    @property
    def effective_frequency(self) -> Array:
        """The mean of theta' over each orbit, without input: the backbone."""
        self._warn_of_error(0)
        return self._free_motion[0].copy()

    @property
    def decay_rate(self) -> Array:
        """The mean of -r'/r on each orbit, without input; r is the linear mode's amplitude."""
        self._warn_of_error(1)
        return self._free_motion[1].copy()

    @property
    def frequency_error(self) -> Array:
        """An estimate of the error of `effective_frequency`, in its units. NaN if unknown."""
        return self._errors[0].copy()

    @property
    def decay_error(self) -> Array:
        """An estimate of the error of `decay_rate`, in its units. NaN if unknown."""
        return self._errors[1].copy()

    @property
    def error_estimate(self) -> float:
        """The largest relative error of the backbone: of frequency, at a given amplitude."""
        return float(np.nanmax(self._errors[0] / np.abs(self._free_motion[0])))

    @property
    def limit_cycles(self) -> Array:
        """The values of q at which `decay_rate` changes sign; exact in a free family."""
        rate = self.kappa.real if self.free else self._free_motion[1]
        return diagnosis.sign_changes(self.atlas, rate)

    @cached_property
    def stable(self) -> Array:
        """Whether no other mode grows on each orbit. The mode's own growth is `decay_rate`."""
        found = self._multipliers(self.q[:, None], 1e-8, SIDE_MARGIN).values
        own = diagnosis.own_multipliers(self.atlas, free=self.free or self.invariant)
        return np.array([diagnosis.others_decay(*each) for each in zip(found, own, strict=True)])

    def adjoint(self, theta: Any, q: Any, *, mode: int = 0) -> Array:
        left = super().adjoint(theta, q, mode=mode)
        if not self.free:
            return left
        # With damping, the stored adjoint is dual to g only in the mean.
        right = self.eigenfunction(theta, q)
        own, mirror = ((left * g).sum(axis=-1, keepdims=True) for g in (right, right.conj()))
        return (own.conj() * left - mirror * left.conj()) / (abs(own) ** 2 - abs(mirror) ** 2)

    @property
    def defect(self) -> Array:
        """The share of the free motion x' that points out of the family: 0 if it is invariant."""
        return self._free_motion[2].copy()

    @cached_property
    def multipliers(self) -> Array:
        """A row of Floquet multipliers for each orbit; of a large model, the leading ones."""
        return self._checked_multipliers(self.q)

    def multipliers_at(self, q: float) -> Array:
        """The Floquet multipliers of any orbit.

        Parameters
        ----------
        q : float
            Its amplitude, in the range of the family.

        Returns
        -------
        ndarray, shape (n_states,)
            Complex, largest first. Of a large model, only the leading ones. That of a mode more
            than 16 times as fast as the orbit has the right modulus, and its angle to about 1e-3.
        """
        return self._checked_multipliers(self._points(0.0, q)[1][0])[0]

    def _checked_multipliers(self, q: Array) -> Array:
        found = self._multipliers(q[:, None], 1e-9)
        # A double multiplier, as a free orbit has, errs by the root of the error of the others.
        if not (error := found.errors.max()) <= (1e-3 if self.free else 1e-7):
            at = q[found.errors.argmax()]
            message = f"The multipliers at q = {at:.6g} are accurate to {error:.0e} only."
            warn(message)
        return found.values

    def _multipliers(self, q: Array, tolerance: float, margin: float = 0.0) -> Multipliers:
        """Of the orbit at each row of q (m, 1)."""
        atlas, field, basis = self.atlas, self.system.field, None
        if needs_basis(field):
            basis = modal_basis([mode.right for mode in leading_modes(self.system, 4)])
        orbits = np.array([atlas.orbits.coefficients(row) for row in q])
        omega = atlas.axis.interpolate(atlas.omega, q[:, 0])
        cycles = Cycles(orbits[:, orbits.shape[1] // 2 :], omega, np.zeros((1, field.n_inputs)))
        return multipliers(PeriodMap(field, atlas.rest, basis), cycles, tolerance, margin)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the backbone, with the amplitude of each output and (up to 50) of each state.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        system = self.system
        states = system.state_names if system.n_states <= _MOST_COLUMNS else (self.main_output,)
        # The errors come first, so that the curves' warnings need not compute them again.
        more = {"frequency_error": self.frequency_error, "decay_error": self.decay_error}
        columns = {
            "q": self.q,
            "effective_frequency": self.effective_frequency,
            "decay_rate": self.decay_rate,
            "omega": self.omega,
            "kappa_real": self.kappa.real,
            "kappa_imag": self.kappa.imag,
            "defect": self.defect,
            "residual": self.residual,
        }
        more |= {"stable": self.stable.astype(int)} if self.free else {}
        swings = {
            f"amplitude_{name}": self.amplitude(name) for name in system.output_names + states
        }
        write_csv(path, columns | swings | more)

    @cached_property
    def _free_motion(self) -> Array:
        return diagnosis.with_exact_zeros(
            free_motion(self.system.field, self.atlas, free=self.free), self.atlas, free=self.free
        )

    @cached_property
    def _errors(self) -> Array:
        return self._errors_at(np.arange(len(self.q)))

    @cached_property
    def _sampled_errors(self) -> Array:
        """On a few orbits, which is enough for a warning."""
        nodes = np.searchsorted(self.q, _SAMPLED * self.q[-1]).clip(max=len(self.q) - 1)
        nodes = np.unique(nodes)
        return self._errors[:, nodes] if "_errors" in vars(self) else self._errors_at(nodes)

    def _errors_at(self, nodes: Array) -> Array:
        atlas, motion = self.atlas, self._free_motion
        # An invariant family, and a free orbit that needs no forcing, err only as their series do.
        floor = np.maximum(self.residual, self.accuracy) * np.abs(motion[0])
        exact = (self.q == 0) | self.invariant | (self.free & (np.abs(self.kappa) <= floor))
        out, open_ = np.tile(floor[nodes], (2, 1)), ~exact[nodes]
        if open_.any():
            output = self.system.output(self.main_output)
            curves = np.array([*motion[:2], self.amplitude(output.name)])
            found = backbone_errors(self.system, atlas, output, curves, nodes[open_])
            out[:, open_] = np.maximum(out[:, open_], found)
        if self.free and not motion[1].any():  # conservative, in a bridge as on both its sides
            out[1] = self.accuracy * np.abs(motion[0, nodes])
        return out

    def _warn_of_error(self, curve: int) -> None:
        """When a curve is read, since a family that is only reduced need not have a good one."""
        errors, motion = self._sampled_errors[curve], self._free_motion
        if message := diagnosis.doubt(curve, errors, motion, self.accuracy):
            warn(f"{message} {diagnosis.remedy(self.system, self.atlas, free=self.free)}")

    def _contents(self) -> dict[str, Any]:
        contents = super()._contents()
        contents["family"] |= {"invariant": bool(self.invariant), "free": self.free}
        contents["family"]["resonances"] = [asdict(each) for each in self.resonances]
        return contents

    def __repr__(self) -> str:
        frequency = self.atlas.modes[0].mode.eigenvalue.imag
        return (
            f"<Family of {self.system.name!r} at frequency {frequency:.6g}: {len(self.q)} orbits "
            f"to q = {self.q[-1]:.6g}; {self.stop_reason}>"
        )
