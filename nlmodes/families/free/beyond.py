"""Two ways from a free orbit before a resonance to the exact one beyond it.

Each removes the resonance on the way across, and then lets it back in. Damping the other modes
serves for any number of narrow resonances. In a broad one the resonant motion is itself nonlinear,
and must be held.
"""

from collections.abc import Callable, Iterator

import numpy as np

from nlmodes.core.stops import NO_CONVERGENCE, Diverged
from nlmodes.families.free.line import FreeLine, extrapolated
from nlmodes.families.free.poles import Pole
from nlmodes.periodic.free import FreeOrbit, FreeProblem, Pin

#: In units of omega: on the way across, and then released.
DAMPINGS = (0.3, 0.08, 0.02, 0.005, 0.0)
_STRIDE = 0.15  # the longest step on the way across, relative to q
_LOOSE = 1e-4  # the tolerance of orbits that are only passed through
_STAGES = 4  # in which the resonant motion is taken out
_RELEASES, _LONGEST_RELEASE = 30, 0.05  # Newton steps that let it back in, and the size of each

#: Gives the exact orbit at a q, which must be larger at each call. Raises `Diverged`.
Route = Callable[[float], FreeOrbit]


def routes(line: FreeLine, near: FreeOrbit, pole: Pole) -> Iterator[Route]:
    for start in (_with_damping, _with_pin):
        try:
            route = start(line.problem, near, pole, max(line.tolerance, _LOOSE))
        except Diverged:
            continue
        yield lambda q, route=route: line.solved(route(q))  # type: ignore[misc]


def _with_damping(problem: FreeProblem, near: FreeOrbit, pole: Pole, tolerance: float) -> Route:
    damping = DAMPINGS[0] * near.omega
    passed = [problem.correct(near, tolerance, damping)]

    def route(q: float) -> FreeOrbit:
        while passed[-1].q < q:
            last = passed[-1] = problem.framed(passed[-1], tolerance, damping, adjoint=False)
            guess = extrapolated(passed[-2:], min(q, last.q * (1 + _STRIDE)))
            passed.append(problem.correct(guess, tolerance, damping))
        orbit = passed[-1]
        for share in DAMPINGS[1:]:
            orbit = problem.correct(orbit, tolerance, share * orbit.omega)
        return orbit

    return route


def _with_pin(problem: FreeProblem, near: FreeOrbit, pole: Pole, tolerance: float) -> Route:
    near = near.resized(max(near.harmonics, pole.harmonic + 1))
    # The force that holds it is weighed as those on the mode are, so the shapes must be of a size.
    own, other = (np.linalg.norm(v * problem.weights[0]) for v in (problem.mode.right, pole.shape))
    pin = Pin(pole.harmonic, pole.shape * (own / (other or 1.0)))
    resonant, held = problem.pinned_part(near.x, pin), near
    for _ in range(_STAGES):
        held = problem.correct(held._replace(x=held.x - resonant / _STAGES), tolerance, pin=pin)

    def route(q: float) -> FreeOrbit:
        nonlocal held
        while held.q < q:
            ahead = min(q, held.q * (1 + _STRIDE / 3))
            guess = held._replace(q=ahead, x=held.x * (ahead / held.q))
            held = problem.correct(guess, tolerance, pin=pin)
        orbit = held
        for _ in range(_RELEASES):
            moved = problem.step(orbit, tolerance)[0]
            if moved.error < _LONGEST_RELEASE / 10:
                return moved
            share = min(1.0, _LONGEST_RELEASE / moved.error)
            guess = orbit._replace(x=orbit.x + share * (moved.x - orbit.x))
            orbit = problem.correct(guess, tolerance, pin=pin)
        raise Diverged(NO_CONVERGENCE)

    return route
