"""What a release promises: its interface, and the numbers in the files that it saves.

`python releases.py FOLDER` records both, for whichever nlmodes it imports. So this file uses only
what version 0.1.0 has. scripts/test-upgrade runs it on that release.
"""

import argparse
import inspect
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import nlmodes as nm
import nlmodes.plots
from nlmodes.cli import parser

INTERNAL = "atlas", "field"
STRUCTURE = """
coordinates = ["a", "b"]
[matrices]
M = [[1, 0], [0, 2]]
K = [[2, -1], [-1, 3]]
C = {K = 0.02}
B = [[1], [0]]
[force]
a = "0.5*a^3"
"""
ODE = "par k=0.5\nx'=v\nv'=-x-0.1*v-k*x^3+0.2\naux energy=x^2+v^2\ndone\n"


def callable_system():
    return nm.System(lambda x, u: np.array([x[1], u[0] - 0.1 * x[1] - x[0] - x[0] ** 3]), 2)


def from_text(name, text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_text(text)
        return nm.load_model(Path(folder, name))


def small(system, q_max=0.3, **options):
    return nm.continue_mode(system, q_max=q_max, tolerance=1e-5, **options)


def duffing():
    equations, outputs = {"x": "v", "v": "u - x - c*v - x^3"}, {"square": "x^2"}
    return nm.System.from_equations(equations, parameters={"c": 0.1}, inputs=["u"], outputs=outputs)


#: A result for each kind of model and of reduction that tests/data/format-1 lacked at the release.
RESULTS = {
    "equations": lambda: nm.reduce(small(duffing())),
    "fixed-period": lambda: small(nm.models.pendulum(), 0.1, period="fixed"),
    "xppaut": lambda: small(from_text("a.ode", ODE)),
    "structure": lambda: nm.reduce(small(from_text("a.toml", STRUCTURE)), extra_states=2),
    "callable": lambda: small(callable_system()),
    "decoupled": lambda: nm.reduce(
        small(nm.models.shaw_pierre(), frequency=1.7), floquet=[3], form="paper"
    ),
    "beam": lambda: small(nm.models.von_karman_beam(1), 1e-4),
    "grid": lambda: small(nm.models.ieee9(), frequency=8.69),
}


def opened(path):
    return nm.load(path, system=callable_system() if path.stem == "callable" else None)


def numbers(result):
    """Of a family or a reduced model, by name."""
    family = getattr(result, "family", result)
    names = "q", "q_max", "omega", "kappa", "effective_frequency", "decay_rate"
    found = {name: getattr(family, name) for name in names if hasattr(family, name)}
    found["q"] = np.hstack(found["q"])  # several modes have an array for each axis
    rom = nm.reduce(family) if result is family else result
    y = 0.4 * rom.q_max * np.cos(np.arange(rom.n_states)) * 0.3 ** (np.arange(rom.n_states) > 1)
    theta, axes = np.array([0.3, 2.0]), len(family.atlas.orbits.axes)
    q = 0.5 * rom.q_max * np.eye(axes)[0]
    for name in "orbit", "eigenfunction", "adjoint":
        found[name] = getattr(family, name)(theta, q)
    found |= {"rates": rom.rhs(y, np.full(rom.system.n_inputs, 0.01)), "x": rom.reconstruct(y)}
    return {name: np.asarray(value) for name, value in found.items()}


def signature(function):
    """The name, kind and default of each argument."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if each.name[0] != "_"
    ]


def interface(reduced, several):
    """Signatures, the attributes of results, and the command's flags, as plain data."""
    system = nm.models.duffing()
    curve = nm.forced_response(system, 0.01, (0.5, 2))
    objects = {
        "nlmodes": nm, "models": nm.models, "plots": nlmodes.plots, "System": system,
        "linear modes": nm.linear_modes(system), "Family": reduced.family, "MultiFamily": several,
        "ReducedModel": reduced, "Run": system.simulate([0, 1]), "ResponseCurve": curve,
        "peak": curve.peak, "Sweep": nm.sweep_responses(system, [0.01], (0.5, 2)),
        "cost": nm.estimate_cost(nm.models.shaw_pierre(), [1.7, 3], ranges=[0.1, 0.1]),
    }  # fmt: skip
    names = {"System()": signature(nm.System), "models.BUILTIN": None}
    for owner, item in objects.items():
        for name in getattr(item, "__all__", None) or dir(item):
            if name[0] != "_" and name not in INTERNAL:
                member = inspect.getattr_static(item, name)
                own = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
                names[f"{owner}.{name}"] = signature(getattr(item, name)) if own else None
    names |= dict.fromkeys(f"nlmodes modes {name}" for name in nm.models.BUILTIN)
    (commands,) = (a for a in parser.build()._actions if isinstance(a, argparse._SubParsersAction))
    flags = {
        f"{name} {flag}": [action.nargs, sorted(action.choices or ()), action.required]
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings
    }
    return {"names": names, "flags": flags}


def record(folder):
    """Save the results that the folder lacks. Then write what all its files give when loaded."""
    for name, make in RESULTS.items():
        if not (folder / f"{name}.npz").exists():
            make().save(folder / f"{name}.npz")
    loaded = {path.stem: opened(path) for path in sorted(folder.glob("*.npz"))}
    values = {f"{k}/{name}": v for k, each in loaded.items() for name, v in numbers(each).items()}
    (folder / "promises").mkdir(exist_ok=True)
    np.savez_compressed(folder / "promises" / "numbers.npz", **values)
    found = interface(loaded["equations"], loaded["several-modes"])
    rows = {
        key: ",\n".join(f"{json.dumps(name)}: {json.dumps(v)}" for name, v in part.items())
        for key, part in found.items()
    }
    text = ",\n".join(f'"{key}": {{\n{part}\n}}' for key, part in rows.items())
    (folder / "promises" / "interface.json").write_text(f"{{{text}}}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.NlmodesWarning)
    record(Path(sys.argv[1]))
