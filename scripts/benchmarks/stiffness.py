"""How the cost of families and curves depends on the fastest mode, and on the size of a grid."""

import numpy as np
from cases import chain
from timing import medians, report, require

import nlmodes as nm

SLOW, FAST = 12.0, 1e4  # the fastest frequency, over the first
DAMPINGS = {
    "every mode decays at 0.01": "0.02*v{i}",
    "every damping ratio is 0.01": "0.02*{rate}*v{i}",
    "undamped": "0",
}


def jobs(fastest: float, damping: str) -> dict:
    case = chain(fastest, damping)

    def family(period=None):
        found = nm.continue_mode(case.system, frequency=1.0, until={"x0": 0.7}, period=period)
        require(found.completed, found.stop_reason)
        return found

    def curve():
        found = case.curve()
        require(found.completed and len(found.folds) == 2, found.stop_reason)

    free = {"free family, with stability": lambda: family("free").stable}
    return free if damping == "0" else free | {"family": family, "curve, with stability": curve}


def swing_grid(machines: int = 29, seed: int = 0) -> nm.System:
    """Machines of unlike size along a strip, with a lossy network reduced to their terminals."""
    random = np.random.default_rng(seed)
    places = random.uniform(size=machines) * 6 + 1j * random.uniform(size=machines)
    inertia = 30 * 10 ** random.uniform(0, 1.3, machines)
    B = 0.04 * np.sqrt(np.outer(inertia, inertia)) * np.exp(-1.5 * abs(places[:, None] - places))
    G, angles = 0.15 * B, 0.15 * places.real + 0.1 * random.normal(size=machines)
    apart = angles[:, None] - angles
    power = (G * np.cos(apart) + B * np.sin(apart)).sum(axis=1)
    damping = inertia * random.uniform(0.3, 1.5, machines)
    return nm.models.swing_network(
        H=inertia, D=damping, E=1.0, Pm=power, G=G, B=B, omega0=120 * np.pi, delta0=angles
    )


def main() -> None:
    for label, damping in DAMPINGS.items():
        print(f"  eight modes; {label}")
        slow, fast = jobs(SLOW, damping), jobs(FAST, damping)
        for name in slow:
            before, after = medians(slow[name], fast[name], repeats=3)
            report(f"  {name}: {before:.2f} s at {SLOW:g}; at {FAST:g}", after / before, most=3)
    system = swing_grid()
    for frequency in np.sort(nm.linear_modes(system).eigenvalues.imag)[-28:][[0, 1, 27]]:
        families = []

        def build(frequency=frequency, families=families):
            families.append(nm.continue_mode(system, frequency=frequency))

        (seconds,) = medians(build, repeats=1)
        swing = max(families[-1].amplitude(name).max() for name in system.state_names[:28])
        reason = families[-1].stop_reason
        print(f"  57 states, the mode at {frequency:.2f} to {swing:.2f} rad: {reason}")
        report(f"  {seconds:.1f} s, against 5 s", seconds / 5, most=1)
