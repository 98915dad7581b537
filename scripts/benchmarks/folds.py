"""A curve of folds, from the top of a range of amplitude through its cusp, against AUTO-07p.

Each program starts from the model at rest and gives at least `POINTS` points. nlmodes is given the
two ranges, and searches them for every fold curve. AUTO follows the response to its first fold,
and continues that one fold. Tuned, it has the cheapest settings that agree with nlmodes to
`ACCURACY`. To search for those anew, run this file with the names of some cases.
"""

import itertools
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import auto
import numpy as np
from auto import Settings
from cases import CASES, Case
from curves import WAYS
from timing import report, require

import nlmodes as nm

POINTS, ACCURACY, REPEATS = 100, 1e-6, 3
#: For each case, a band that holds one fold curve, and AUTO's settings.
RUNS = {
    "duffing": ((0.8, 2.0), Settings(5, 5, 1e-6, 0.0236)),
    "resonance": ((1.0, 1.2), Settings(5, 5, 1e-3, 0.0264)),
    "hinged_beam": ((3.7, 4.1), Settings(3, 7, 1e-3, 0.0157)),
}


class FoldCurve(auto.Auto):
    way = -1  # the sign of the first step, which must lead to weaker forcing

    def run(self, settings: Settings, every: int = 0) -> float:
        """The processor time of the three runs that it takes, less that of starting them."""
        mesh = f"{settings.mesh}, ILP=0, EPSL={settings.newton}, EPSU={settings.newton}"
        start, restart, output = (self.folder / name for name in ("start", "fort.3", "fort.8"))
        if start.exists():
            start.replace(restart)
        # The first fold is sought in long steps.
        coarse = settings._replace(step=0.3, newton=min(settings.newton, 1e-4), tuned=True)
        idle = self._sweep(coarse, "NMX=1, NPR=0")
        seconds = self._sweep(coarse, "NMX=2000, NPR=0, EPSS=1e-6, STOP=['LP1']")
        restart.replace(start)
        output.replace(restart)
        folds = f"{mesh}, ISW=2, ISP=0, ICP=[1, 2, 11], DSMAX={settings.step}"
        seconds += self._run(f"{folds}, IRS=3, DS=1e-4, NMX=5, NPR=0")
        output.replace(restart)
        onwards = f"IRS=4, DS={self.way * settings.step}, NMX=600, NPR={every}"
        seconds += self._run(f"{folds}, {onwards}, UZSTOP={{2: 1.0001}}")
        return seconds - 3 * idle

    def points(self, settings: Settings) -> np.ndarray:
        """Rows of frequency and amplitude."""
        self.run(settings, every=1)
        lines, rows, at = (self.folder / "fort.8").read_text().splitlines(), [], 0
        while at < len(lines):
            header = [int(word) for word in lines[at].split()]
            numbers = " ".join(lines[at + 1 : at + 1 + header[8]]).split()[-header[11] :]
            rows.append([float(numbers[0]) * self.width, float(numbers[1]) * self.case.amplitude])
            at += 1 + header[8]
        if len(rows) < 4 and self.way < 0:
            self.way = 1
            return self.points(settings)
        return np.reshape(rows, (-1, 2))


def own_curve(case: Case, **options):
    ranges = (0.0, case.amplitude), case.band
    return nm.bifurcation_curves(case.system, *ranges, kinds="fold", output=case.weights, **options)


def disagreement(points: np.ndarray, locus: nm.BifurcationCurve) -> float:
    """The largest relative gap in frequency, at the amplitudes of AUTO's points off the cusp."""
    cusp, top = locus.input_amplitude.min(), locus.input_amplitude.max()
    if len(points) < 10 or points[:, 1].min() > 1.05 * cusp or points[-1, 1] < top:
        return np.inf
    inner = points[(points[:, 1] > 1.001 * cusp) & (points[:, 1] < top)][::3]
    return max(np.abs(locus.frequencies_at(a) / omega - 1).min() for omega, a in inner)


def cheapest(peer: FoldCurve, locus: nm.BifurcationCurve) -> Settings:
    """For each degree, the coarsest mesh and then the loosest tolerance that are accurate."""
    step, times = 0.04, {}
    for _ in range(2):
        step *= len(peer.points(Settings(4, 7, 1e-6, step))) / (POINTS + 1)
    for degree in (7, 5, 4) if len(peer.sizes) < 10 else (7,):
        for intervals, newton in itertools.product((2, 3, 4, 5, 6, 8, 11, 15), (1e-3, 1e-4, 1e-6)):
            settings = Settings(intervals, degree, newton, float(f"{step:.3g}"))
            try:
                if disagreement(peer.points(settings), locus) < ACCURACY:
                    times[settings] = min(peer.run(settings) for _ in range(2))
                    break
            except (OSError, subprocess.CalledProcessError):  # it found no fold
                continue
    return min(times, key=times.__getitem__)


def compared(name: str, search: bool = False) -> None:
    band, settings = RUNS[name]
    case = replace(CASES[name](), band=band)
    found = own_curve(case)
    require(found.completed and len(found) == 1, f"{name} has the map {found}")
    with tempfile.TemporaryDirectory() as folder:
        peer = FoldCurve(case, case.curve(), Path(folder))
        if search:
            print(f"  {name}: {(settings := cheapest(peer, found[0]))}")
        points = peer.points(settings)
        gap = disagreement(points, found[0])
        require(gap <= ACCURACY, f"the fold curves of {name} differ by {gap:.1e}")
        rows, usual = [], settings.as_in_demo()
        require(disagreement(peer.points(usual), found[0]) < 10 * ACCURACY, "AUTO lost the curve")
        for _ in range(REPEATS):
            own_curve(case)  # AUTO has just taken the processor's caches
            start = time.process_time()
            own_curve(case)
            rows.append((time.process_time() - start, *map(peer.run, (usual, settings))))
    ours, *theirs = map(statistics.median, zip(*rows, strict=True))
    print(
        f"  {name}, {case.system.n_states} states: {1e3 * ours:.0f} ms for "
        f"{len(found[0].frequency)} points; tuned AUTO's {len(points)} agree to {gap:.0e}"
    )
    for way, seconds in zip(WAYS, theirs, strict=True):
        report(f"  faster than {way} ({1e3 * seconds:.0f} ms)", seconds / ours, least=5)


def main() -> None:
    if not auto.available():
        print(f"  {auto.INSTALL}")
    for name in RUNS if auto.available() else ():
        compared(name)


if __name__ == "__main__":
    for each in sys.argv[1:]:
        compared(each, search=True)
