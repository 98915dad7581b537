"""Test at both ends of the supported versions. Run it through scripts/test-versions."""

import configparser
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
SETUP = configparser.ConfigParser()
SETUP.read(ROOT / "setup.cfg", "utf-8")
KEPT = Path(os.environ.get("VERSIONS_FOLDER", ROOT / "out" / "versions"))
PIP = "-m", "pip", "install", "--quiet", "--disable-pip-version-check"
#: Packages of the extra `dev` that the tests do not use. Some have no build for every Python.
UNUSED = "mypy", "ruff", "mkdocs"


def requirements(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def needed(end: str) -> list[str]:
    """What to install. Only what users install is held at its lower bound, not the test tools."""
    extras = SETUP["options.extras_require"]
    product = requirements(SETUP["options"]["install_requires"])
    for name in extras.keys() - {"dev", "docs"}:
        product += requirements(extras[name])
    tools = [each for each in requirements(extras["dev"]) if not each.startswith(UNUSED)]
    wanted = dict.fromkeys(requirements(SETUP["options"]["install_requires"]) + tools)
    # A bound of 2.0 becomes ==2.0, which pip reads as 2.0.0. Markers after ";" stay as they are.
    return [
        re.sub(r"^([^;]*?)[>~]=", r"\1==", each) if end == "oldest" and each in product else each
        for each in wanted
    ]


def make_environment(python: str, folder: Path) -> Path:
    subprocess.run([python, "-m", "venv", "--clear", folder], check=True)
    return python_in(folder)


def python_in(folder: Path) -> Path:
    return folder / ("Scripts" if os.name == "nt" else "bin") / "python"


def newest_for_numba(folder: Path) -> str:
    """The newest Python among the classifiers of the latest numba."""
    python = make_environment(sys.executable, folder)
    command = [python, *PIP, "--dry-run", "--no-deps", "--report", "-", "numba"]
    metadata = json.loads(subprocess.check_output(command))["install"][0]["metadata"]
    minors = re.findall(r"Python :: 3\.(\d+)", "\n".join(metadata["classifier"]))
    return f"3.{max(map(int, minors))}"


def interpreter(end: str, folder: Path) -> str | None:
    variable = f"{end.upper()}_PYTHON"
    if name := os.environ.get(variable):
        remedy = f"{variable} is {name}, which is not a program."
    else:
        oldest = SETUP["options"]["python_requires"].removeprefix(">=")
        name = f"python{oldest if end == 'oldest' else newest_for_numba(folder / 'query')}"
        remedy = f"{name} is not on the PATH. Install it, or set {variable} to its path."
    if not (found := shutil.which(name)):
        print(remedy, file=sys.stderr)
    return found


def test(end: str, arguments: list[str], folder: Path) -> str:
    """Run pytest at one end of the range, and say how that went."""
    try:
        if not (python := python_in(folder / "venv")).exists():
            if not (base := interpreter(end, folder)):
                return "not run, for want of an interpreter"
            make_environment(base, folder / "venv")
        subprocess.run([python, "--version"], check=True)
        print("Installing", *needed(end), flush=True)
        upgrade = ["--upgrade"] * (end == "newest")
        subprocess.run([python, *PIP, *upgrade, "--prefer-binary", *needed(end)], check=True)
        subprocess.run([python, *PIP, "--no-deps", "--editable", ROOT], check=True)
    except subprocess.CalledProcessError:
        return "could not be installed"
    versions = subprocess.check_output([python, "-m", "pip", "freeze", "--exclude-editable"])
    print("Testing with", *versions.decode().split(), flush=True)
    settings = {"NUMBA_CACHE_DIR": str(folder / "numba"), "MPLBACKEND": "Agg"}
    settings |= {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL")}
    settings["PATH"] = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run([python, "-m", "pytest", *arguments], cwd=ROOT, env=os.environ | settings)
    return "failed" if done.returncode else "passed"


def main(arguments: list[str]) -> int:
    ends = ["oldest", "newest"]
    if arguments and arguments[0] in ends:
        ends = [arguments.pop(0)]
    outcomes = {}
    for end in ends:
        print(f"\nThe {end} versions", flush=True)
        outcomes[end] = test(end, arguments, KEPT.resolve() / end)
    print("", *(f"{end}: {outcome}" for end, outcome in outcomes.items()), sep="\n")
    return int(any(outcome != "passed" for outcome in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
