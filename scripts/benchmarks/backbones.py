"""Backbones, resonance peaks and a chirp of solids, against solutions on every unknown.

    python scripts/benchmarks/backbones.py [chirp] [clamped_clamped_beam.msh]

`chirp` adds a transient of the whole mesh, which takes minutes. The mesh is that of
github.com/MORFEproject/MORFEFerrite.jl at cb4d910, whose backbone of order 9 is restated here.
"""

import sys
from collections import deque

import numpy as np
from timing import require, timed

import nlmodes as nm

STEEL = {"young": 210e9, "poisson": 0.3, "density": 7800}
SILICON = {"young": 160e3, "poisson": 0.22, "density": 2.32e-3}
RATIO = 0.002
# From harmonic balance on every unknown, with 7 harmonics. Each row has a swing, the frequency
# over the linear one, and the acceleration over the damping ratio that puts the peak there.
CLAMPED = [(0.0025, 1.0164109, 451.848), (0.005, 1.0638210, 944.3632), (0.01, 1.2333851, 2190.508)]
CANTILEVER = [(0.05, 1.0000634, 178.7257), (0.1, 1.0002542, 358.4593), (0.15, 1.0005745, 540.2448)]
BARS = {
    "clamped bar": (12, ["xmin", "xmax"], 0.5, 342.751270, CLAMPED),
    "cantilever": (20, "xmin", 1.0, 52.881027, CANTILEVER),
}
# The first three are from MORFE's series. The others lie beyond its reach, and are from a separate
# harmonic balance on 26 vectors, with 7 harmonics.
MORFE = {2.009880: 1.010826, 3.961226: 1.041272, 5.209346: 1.070058, 10: 1.23641, 20: 1.76282}
CYCLES = 150


def bar(name: str) -> nm.System:
    cells, fixed, x = BARS[name][:3]
    return nm.System.from_mesh(
        nm.box_mesh((1, 0.02, 0.01), (cells, 1, 1)),
        material=STEEL,
        fixed=fixed,
        damping=RATIO,
        inputs={"shaker": {"acceleration": (0, 0, 1)}},
        outputs={"w": {"at": (x, 0.01, 0.005), "along": "z"}},
    )


def backbone_errors(system: nm.System, rows, linear: float):
    """One family to each swing, since its last orbit is solved for and not interpolated."""
    for swing, ratio, *_ in rows:
        family, seconds = timed(nm.continue_mode, system, until={"w": swing})
        require(family.completed, family.stop_reason)
        error = abs(family.effective_frequency[-1] / (linear * ratio) - 1)
        print(
            f"    swing {swing:g}: frequency off by {error:.0e}; {len(family.basis)} vectors, "
            f"residual {family.projection_error:.0e}, {seconds:.2f} s",
            flush=True,
        )


def peak_errors(system: nm.System, rows, linear: float) -> None:
    model = nm.reduce(nm.continue_mode(system, until={"w": 1.1 * rows[-1][0]}))
    for swing, ratio, drive in rows:
        band = 0.97 * linear, 1.03 * ratio * linear
        peak = nm.forced_response(model, RATIO * drive, band).peak
        errors = abs(peak.amplitude / swing - 1), abs(peak.frequency / (ratio * linear) - 1)
        print(f"    peak at {swing:g}: height off by {errors[0]:.0e}, frequency by {errors[1]:.0e}")


def force_calls() -> None:
    """The clamped bar again, known only by its matrices and a function."""
    mesh = bar("clamped bar")
    # A system copies the lists that its functions close over, so the calls go into a deque.
    solid, calls, (swing, ratio, _) = mesh._definition.structure, deque(), CLAMPED[-1]

    def force(x, v):
        calls.append("force")
        return solid.nonlinear_force(x[None])[0]

    def tangent(x, v):
        calls.append("tangent")
        return solid.stiffness_of(solid.displaced(x)) - solid.K

    for given in tangent, None:
        calls.clear()
        ports = {"input_matrix": solid.B, "outputs": {"w": mesh.output("w").vector}}
        matrices = solid.M, solid.C, solid.K
        system = nm.System.second_order(*matrices, force=force, tangent=given, **ports)
        family = nm.continue_mode(system, until={"w": swing})
        error = abs(family.effective_frequency[-1] / (BARS["clamped bar"][3] * ratio) - 1)
        count = len(calls)
        require(count > 0, "the calls were not counted")
        nm.reduce(family)
        print(
            f"  as a function, {'with' if given else 'without'} its tangent: {count} calls to a "
            f"swing of {swing:g}, {len(calls)} with the reduced model; off by {error:.0e}"
        )


def chirp() -> None:
    system, linear = bar("clamped bar"), BARS["clamped bar"][3]
    t = np.linspace(0, CYCLES * 2 * np.pi / linear, 20 * CYCLES + 1)

    def shake(time):  # its frequency rises from 0.9 to 1.3 times the linear one
        return 8.0 * np.sin(linear * time * (0.9 + 0.2 * time / t[-1]))

    model, building = timed(lambda: nm.reduce(nm.continue_mode(system, until={"w": 0.013})))
    model.simulate(t[:200], u=shake, outputs="w")
    run, seconds = timed(model.simulate, t, u=shake, outputs="w")
    full, whole = timed(system.simulate, t, u=shake, outputs="w", rtol=1e-6)
    require(run.completed and full.completed, "a run ended early")
    swing = abs(full["w"]).max()
    print(
        f"  chirp over {CYCLES} cycles to a swing of {swing:.4f}: the runs differ by at most "
        f"{abs(run['w'] - full['w']).max() / swing:.2%} of it, and the estimate is "
        f"{run.error_estimate:.2%}; build {building:.1f} s, run {seconds:.2f} s, full {whole:.0f} s"
    )


def morfe(path: str) -> None:
    outputs = {"w": {"at": (500, 3.333, 24), "along": "y"}}
    beam = nm.System.from_mesh(path, material=SILICON, fixed="Dirichlet", outputs=outputs)
    print("  MORFE's beam")
    backbone_errors(beam, MORFE.items(), 0.53741205)


def main() -> None:
    nm.continue_mode(bar("clamped bar"), until={"w": 0.001})  # compiles, or loads from the cache
    for name, (*_, linear, rows) in BARS.items():
        print(f"  {name}")
        backbone_errors(system := bar(name), rows, linear)
        peak_errors(system, rows, linear)
    force_calls()


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        chirp() if argument == "chirp" else morfe(argument)
    if not sys.argv[1:]:
        main()
