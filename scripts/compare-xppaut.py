"""Compare our reading of .ode files with that of the program XPPAUT (Debian: xppaut).

    python scripts/compare-xppaut.py [FOLDER OF .ode FILES]

XPPAUT takes one step of Euler's method from a state of our choosing, which shows its right-hand
side to the single precision of its output. This is done for the cases below, for random formulas,
and for each file in the folder (by default XPPAUT's own examples). A difference is a failure
unless loading gave a warning.
"""

import collections
import random
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import nlmodes as nm

EXAMPLES = Path("/usr/share/doc/xppaut/examples/ode")
TABLE = "6\n-1\n1.5\n3\n1\n4\n1.5\n-5\n9\n"
PLACES = (-3, -1.2, -0.8, 0.2, 0.5, 0.7, 1.3, 1.5, 4)
FORMULAS = """
mod(7,(-5)) mod(-7,(-5)) mod(-7,5) not(x)>.5 not(x)+2 not(x-x)*3 not(x)^0 (x-x)/(x-x) 1e-15/(x-x)
sum(1,2)of(sum(1,3)of(1)) sum(1,3)of(i'*sum(1,i')of(i'^2)) sum(1,2)of(sum(1,3)of(x)+i')
besselj(1,x) besselj(2.7,3*x) bessely(0,x) besseli(3,x) lgamma(x) lgamma(-x) erf(x)
(x>0)&(not(x)) x>0&not(x) 2*not(x-x) 1+not(x) -not(x-x)
"""
OPERATORS = "+ - * / + - * / ^ < > <= >= == & |"
FUNCTIONS = "sin cos atan tanh abs heav sign flr erf"
CASES = [
    *(f"x'={formula}" for formula in FORMULAS.split()),
    "par a=1\nnumber n=5\npar b=2\nx'=shift(a,1)+10*shift(a,2)",
    "par a=1\n!c=7*a\npar b=2\nx'=shift(a,1)",
    "x'=shift(x,1)+10*shift(x,2)\nf=3\ny'=0",
    "a=b+1\nb=2*x\nx'=a",
    "par p=2\n!a=b+1\n!b=2*p\nx'=a",
    "par p=0\nx'=p/p+1",
    *(
        f"par p=2\ntable w {source}\n" + "\n".join(f"x{k}'=w({at})" for k, at in enumerate(PLACES))
        for source in ("% 6 -1 1.5 sin(p*t)", "linear.tab", "steps.tab", "cubic.tab")
    ),
    *(
        "table w % 21 1 3 t^2\ntable c % 9 0 8 mod(t,4)-1\ng(a,b)=a*a-b\n"
        f"special k={operator}\nu[0..2]'=k([j])"
        for operator in (
            *(
                f"conv({ends},3,{reach},w,u0)"
                for ends in ("even", "0", "periodic")
                for reach in (1, 5)
            ),
            "mmult(2,3,w,u1)",
            "sparse(3,2,w,c,u0)",
            "fconv(even,3,2,w,u0,u0,g)",
            "fmmult(2,3,w,u1,u0,g)",
            "fsparse(3,2,w,c,u0,u0,g)",
        )
    ),
    "table w cubic.tab\nx'=w(x)\ny'=w(-y)",
]


def random_formula(rng, depth=4):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["x", "y", "p", "2", ".5", "0", "3"])
    a, b, c = (random_formula(rng, depth - 1) for _ in range(3))
    operator = rng.choice(OPERATORS.split())
    one = rng.choice(FUNCTIONS.split())
    return rng.choice(
        [f"{a}{operator}{b}"] * 5
        + [f"({a})", f"(-{a})", f"{one}({a})", f"(not({a}){operator}{b})"]
        + [f"{rng.choice(['mod', 'max', 'min'])}({a},{b})", f"(if({a})then({b})else({c}))"]
    )


def theirs(text, system, state, step, folder):
    """The state after one step, or None if XPPAUT gives none."""
    body = re.split(r"(?im)^\s*d(?:one)?\s*$", text)[0]
    body = re.sub(r"(?im)^\s*(@|only\s|set\s)(.*\\\n)*.*$", "", body)
    options = f"@ meth=euler,dt={step!r},total={step!r},bound=1e30\ndone\n"
    (folder / "run.ode").write_text(f"{body}\n{options}")
    (folder / "start.ic").write_text("\n".join(map(repr, state.tolist())) + "\n")
    (folder / "output.dat").unlink(missing_ok=True)
    command = ["xppaut", "run.ode", "-silent", "-icfile", "start.ic"]
    try:
        subprocess.run(command, cwd=folder, capture_output=True, timeout=20, input=b"")
        rows = (folder / "output.dat").read_text().splitlines()
        return np.array(rows[1].split()[1 : system.n_states + 1], float)
    except (OSError, IndexError, subprocess.TimeoutExpired):
        return None


def compare(text, folder):
    (folder / "model.ode").write_text(text)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            system = nm.load_model(folder / "model.ode", parameters={"t": 0})
        except nm.NlmodesError as error:
            return "refused", " ".join(str(error).split(": ", 2)[-1].split()[:7])
    if system.algebraic_names:
        return "has constraints, and is not compared", ""
    state = system.guess + np.random.default_rng(0).uniform(0.1, 0.3, system.n_states)
    ours = system.rhs(state)
    step = 2.0**20  # so that the start does not hide the rate in the rounding of the output
    found = theirs(text, system, state, step, folder) if np.isfinite(ours).all() else None
    if found is None:
        return "has no value in XPPAUT", ""
    if np.allclose(found, state + step * ours, rtol=1e-6, atol=1e-5):
        return "agrees", ""
    detail = f"{ours[:9]} against {((found - state) / step)[:9]}"
    return "differs, with a warning" if warned else "DIFFERS", detail


def main():
    rng = random.Random(0)
    source = Path(sys.argv[1]) if sys.argv[1:] else EXAMPLES
    formulas = [f"par p=1.5\ny'=0\nx'={random_formula(rng)}" for _ in range(200)]
    groups = {
        "cases": {repr(text): text for text in CASES},
        "random formulas": {repr(text): text for text in formulas},
        "files": {path.name: path.read_text("latin-1") for path in sorted(source.glob("*.ode"))},
    }
    failed = False
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for table in source.glob("*.tab"):
            shutil.copy(table, folder)
        for style, letter in ("linear", ""), ("steps", "i"), ("cubic", "s"):
            (folder / f"{style}.tab").write_text(letter + TABLE)
        for group, texts in groups.items():
            counts = collections.Counter()
            for label, text in texts.items():
                outcome, detail = compare(text, folder)
                counts[outcome] += 1
                failed |= outcome == "DIFFERS"
                if outcome != "agrees":
                    print(f"  {label} {outcome} {detail}")
            print(f"{group}: {dict(counts)}")
    sys.exit(failed)


if __name__ == "__main__":
    main()
