"""The models on which response curves are timed, as equations that both programs are given."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from importlib import resources

import numpy as np
import sympy

import nlmodes as nm


@dataclass(frozen=True)
class Case:
    """The response of `output`, a weighted sum of states, to u = amplitude sin(w t) over `band`."""

    equations: dict[str, str]
    output: dict[str, float]
    amplitude: float
    band: tuple[float, float]
    definitions: dict[str, str] = field(default_factory=dict)
    guess: list[float] | None = None
    #: For equations with a mass matrix: the same model as nlmodes has it. AUTO gets the inverse.
    builtin: Callable[[], nm.System] | None = None

    @cached_property
    def system(self) -> nm.System:
        if self.builtin:
            return self.builtin()
        return nm.System.from_equations(
            self.equations, definitions=self.definitions, inputs=["u"], guess=self.guess
        )

    @cached_property
    def weights(self) -> np.ndarray:
        return np.array([self.output.get(name, 0.0) for name in self.equations])

    def curve(self, model=None, **options):
        model = self.system if model is None else model
        return nm.forced_response(model, self.amplitude, self.band, output=self.weights, **options)


def _sum(weights, terms) -> str:
    return " + ".join(f"({w:.17g})*{t}" for w, t in zip(weights, terms, strict=True) if w) or "0"


def _second_order(forces: list[str]) -> dict[str, str]:
    count = range(len(forces))
    return {f"x{i}": f"v{i}" for i in count} | {f"v{i}": forces[i] for i in count}


def duffing() -> Case:
    return Case(_second_order(["u - 0.05*v0 - x0 - x0**3"]), {"x0": 1}, 0.1, (0.5, 2.0))


def resonance() -> Case:
    """Two modes in 1:2 resonance, with four folds and two torus points."""
    forces = ["u - 0.005*v0 - x0 - x0*x1", "-0.01*v1 - 4*x1 - x0**2"]
    return Case(_second_order(forces), {"x0": 1}, 0.01, (0.55, 1.2))


def neuron() -> Case:
    """Hodgkin and Huxley's axon below its threshold."""
    rates = {
        "m": ("0.1*(V + 40)/(1 - exp(-(V + 40)/10))", "4*exp(-(V + 65)/18)"),
        "h": ("0.07*exp(-(V + 65)/20)", "1/(1 + exp(-(V + 35)/10))"),
        "n": ("0.01*(V + 55)/(1 - exp(-(V + 55)/10))", "0.125*exp(-(V + 65)/80)"),
    }
    equations = {"V": "5 + u - 120*m**3*h*(V - 50) - 36*n**4*(V + 77) - 0.3*(V + 54.4)"}
    equations |= {g: f"({a})*(1 - {g}) - ({b})*{g}" for g, (a, b) in rates.items()}
    return Case(equations, {"V": 1}, 0.3, (0.2, 1.0), guess=[-62, 0.07, 0.5, 0.37])


def population() -> Case:
    """The ten planar oscillators of Wilson and Sun."""
    definitions, along, across = {"total": " + ".join(f"x{j}" for j in range(10))}, {}, {}
    for j in range(10):
        definitions[f"e{j}"] = f"x{j}**2 + y{j}**2 + {4 - 2 * j / 9}"
        growth, turn = f"(-0.1*e{j})", f"(1 + {0.4 - j / 30}*e{j})"
        along[f"x{j}"] = f"{growth}*x{j} - {turn}*y{j} + 0.12*(total - x{j}) + u"
        across[f"y{j}"] = f"{growth}*y{j} + {turn}*x{j}"
    return Case(along | across, dict.fromkeys(along, 0.1), 0.1, (1.0, 2.0), definitions)


def grid() -> Case:
    """The swing equations of the ten machines of the 39-bus system, forced at the second."""
    data = json.loads((resources.files("nlmodes.models") / "new_england.json").read_text())
    H, D, E, Pm, G, B, delta = (
        np.array(data[k]) for k in ["H", "D", "E", "Pm", "G", "B", "delta0"]
    )
    m, gain = len(H), data["omega0"] / (2 * H)
    definitions = {"c0": "1", "s0": "0"}
    for j in range(1, m):
        definitions |= {f"c{j}": f"cos(a{j})", f"s{j}": f"sin(a{j})"}
    equations = {f"a{j}": f"w{j} - w0" for j in range(1, m)}
    waves = [f"{letter}{j}" for letter in "cs" for j in range(m)]
    for i in range(m):
        real, imaginary = (
            _sum(np.append(a * E, b * E), waves) for a, b in ((G[i], -B[i]), (B[i], G[i]))
        )
        power = f"{Pm[i]} + {int(i == 1)}*u - {E[i]}*(c{i}*({real}) + s{i}*({imaginary}))"
        equations[f"w{i}"] = f"{gain[i]}*({power}) - {D[i] / (2 * H[i])}*w{i}"
    guess = [*(delta[1:] - delta[0]), *np.zeros(m)]
    return Case(equations, {"w1": 1}, 0.9, (3.0, 4.5), definitions, guess)


def hinged_beam() -> Case:
    """Ten modes of a hinged-clamped beam near 1:3 resonance, after an example of SSMTool's."""
    roots = np.array([3.927, 7.069, 10.210, 13.352, *((4 * np.arange(5, 11) + 1) * np.pi / 4)])
    a, ratio = roots[:, None] / 2, (np.sin(roots) / np.sinh(roots))[:, None]
    points, weights = np.polynomial.legendre.leggauss(200)
    slopes = (
        a * (np.cos(a * (points + 1)) - ratio * np.cosh(a * (points + 1))) / np.sqrt(1 - ratio**2)
    )
    modes = [f"x{i}" for i in range(10)]
    definitions = {f"g{i}": _sum(row, modes) for i, row in enumerate(slopes * weights @ slopes.T)}
    definitions["tension"] = " + ".join(f"x{i}*g{i}" for i in range(10))
    forces = [
        f"{int(i == 0)}*u - 0.02*v{i} - {a[i, 0] ** 4}*x{i} - 2.5e-5*tension*g{i}"
        for i in range(10)
    ]
    return Case(_second_order(forces), {"x0": 1}, 5.0, (3.7, 4.1), definitions)


def cantilever(elements: int = 3) -> Case:
    """Von Karman beam elements, with a mass matrix and decay rates of 1e5 times the frequency."""
    h, area, thickness, young = 1 / elements, 1e-3, 1e-3, 70e9
    x, v = (sympy.symbols(f"{letter}:{3 * elements}") for letter in "xv")
    s, u = sympy.symbols("s u")
    cubic = 3 * s**2 - 2 * s**3
    shapes = [0, 1 - cubic, h * s * (1 - s) ** 2, 0, cubic, h * s**2 * (s - 1)]
    energy = load = 0
    for element in range(elements):
        nodal = ((0, 0, 0, *x)[3 * element :])[:6]
        w = sum(shape * value for shape, value in zip(shapes, nodal, strict=True))
        strain = (nodal[3] - nodal[0]) / h + (w.diff(s) / h) ** 2 / 2
        density = young * area / 2 * (strain**2 + (thickness * w.diff(s, 2) / h**2) ** 2 / 12)
        for point, weight in zip(*np.polynomial.legendre.leggauss(5), strict=True):
            energy += h * weight / 2 * density.subs(s, (point + 1) / 2)
            load += h * weight / 2 * w.subs(s, (point + 1) / 2)
    elastic = sympy.Matrix([energy.diff(each).expand() for each in x])
    viscous = 1e7 / young * elastic.jacobian(x).subs(dict.fromkeys(x, 0)) @ sympy.Matrix(v)
    forces = [str(u * load.diff(x[i]) - elastic[i] - viscous[i]) for i in range(len(x))]
    return Case(
        _second_order(forces),
        {f"x{3 * elements - 2}": 1},
        2e-5,
        (5.1, 5.3),
        builtin=lambda: nm.models.von_karman_beam(elements),
    )


def chain(fastest: float = 1000.0, damping: str = "0.02*v{i}") -> Case:
    """Eight modes from 1 to `fastest`, of a structure with a cubic spring at two points."""
    rates = [1.0, 2.45, 3.8, 5.6, *np.geomspace(7.3, fastest, 4)]
    shapes = np.sin(np.outer([0.9, 2.0], np.arange(1, 9)))
    modes = [f"x{i}" for i in range(8)]
    definitions = {f"y{k}": _sum(shape, modes) for k, shape in enumerate(shapes)}
    forces = [
        f"({shapes[0, i]})*u - {damping.format(i=i, rate=rate)} - {rate**2}*x{i} - "
        f"({_sum(0.3 * shapes[:, i], ['y0**3', 'y1**3'])})"
        for i, rate in enumerate(rates)
    ]
    return Case(_second_order(forces), {"x0": 1}, 0.03, (0.9, 1.3), definitions)


CASES = {
    make.__name__: make
    for make in (duffing, resonance, neuron, population, grid, hinged_beam, cantilever, chain)
}
