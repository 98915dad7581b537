"""The whitelist: every operation that an expression can contain."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    arity: int
    numpy: Callable[..., Any]
    #: LLVM instructions that set {r} from {0}, {1}, ...; or the name of a C function, which is
    #: SciPy's if it starts with "scipy.".
    llvm: str


def _special(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        from scipy import special

        return getattr(special, name)(*arguments)

    return function


def _comparison(compare: Callable[..., Any], predicate: str) -> Operation:
    code = f"{{r}}.c = fcmp {predicate} double {{0}}, {{1}}\n{{r}} = uitofp i1 {{r}}.c to double"
    return Operation(2, lambda a, b: np.float64(compare(a, b)), code)


def _extreme(function: Callable[..., Any], predicate: str) -> Operation:
    # As in NumPy, and unlike fmin and fmax, a NaN on either side comes through.
    code = (
        f"{{r}}.c = fcmp {predicate} double {{0}}, {{1}}\n"
        "{r}.n = fcmp uno double {0}, 0.0\n{r}.e = or i1 {r}.c, {r}.n\n"
        "{r} = select i1 {r}.e, double {0}, double {1}"
    )
    return Operation(2, function, code)


#: What XPPAUT divides by in place of zero.
XPPAUT_ZERO = 2.23e-15

#: Smooth functions, which have the same name here and in C, and which SymPy differentiates.
ELEMENTARY = {
    **{
        name: Operation(1, getattr(np, name), name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        + ("exp", "expm1", "log", "log1p", "log10", "log2")
    },
    **{
        f"a{name}": Operation(1, getattr(np, f"arc{name}"), f"a{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "sqrt": Operation(1, np.sqrt, "llvm.sqrt.f64"),
    "erf": Operation(1, _special("erf"), "erf"),
    "erfc": Operation(1, _special("erfc"), "erfc"),
    "atan2": Operation(2, np.arctan2, "atan2"),
}

#: Piecewise constant operations.
STEPS = {
    "floor": Operation(1, np.floor, "floor"),
    "ceil": Operation(1, np.ceil, "ceil"),
    "trunc": Operation(1, np.trunc, "trunc"),
    "<": _comparison(operator.lt, "olt"),
    ">": _comparison(operator.gt, "ogt"),
    "<=": _comparison(operator.le, "ole"),
    ">=": _comparison(operator.ge, "oge"),
    "==": _comparison(operator.eq, "oeq"),
    "!=": _comparison(operator.ne, "une"),
}

OPERATIONS = {
    **ELEMENTARY,
    **STEPS,
    "+": Operation(2, operator.add, "{r} = fadd double {0}, {1}"),
    "-": Operation(2, operator.sub, "{r} = fsub double {0}, {1}"),
    "*": Operation(2, operator.mul, "{r} = fmul double {0}, {1}"),
    "/": Operation(2, operator.truediv, "{r} = fdiv double {0}, {1}"),
    # XPPAUT's division. It has the derivatives of "/", which at a zero are rightly not finite.
    "divide": Operation(
        2,
        lambda a, b: a / np.where(b == 0, XPPAUT_ZERO, b)[()],
        "{r}.c = fcmp oeq double {1}, 0.0\n"
        f"{{r}}.b = select i1 {{r}}.c, double {XPPAUT_ZERO}, double {{1}}\n"
        "{r} = fdiv double {0}, {r}.b",
    ),
    "fmod": Operation(2, np.fmod, "fmod"),
    "lgamma": Operation(1, _special("gammaln"), "scipy.gammaln"),
    "psi": Operation(1, _special("psi"), "scipy.psi"),
    **{name: Operation(2, _special(name), f"scipy.{name}") for name in ("jv", "yv", "iv")},
    "^": Operation(2, np.power, "pow"),
    "neg": Operation(1, operator.neg, "{r} = fneg double {0}"),
    "abs": Operation(1, np.abs, "llvm.fabs.f64"),
    "min": _extreme(np.minimum, "ole"),
    "max": _extreme(np.maximum, "oge"),
    "if": Operation(
        3,
        lambda condition, a, b: np.asarray(np.where(condition != 0, a, b))[()],
        "{r}.c = fcmp une double {0}, 0.0\n{r} = select i1 {r}.c, double {1}, double {2}",
    ),
    # The product in the chain rule, where zero wins over infinity and NaN: the branch of an `if`
    # that is not taken, or an exp that overflows in a saturated sigmoid, contributes nothing.
    "chain": Operation(
        2,
        lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b)[()],
        "{r}.a = fcmp oeq double {0}, 0.0\n{r}.b = fcmp oeq double {1}, 0.0\n"
        "{r}.c = or i1 {r}.a, {r}.b\n{r}.p = fmul double {0}, {1}\n"
        "{r} = select i1 {r}.c, double 0.0, double {r}.p",
    ),
}

#: Operations that text can call by name.
FUNCTIONS = (*ELEMENTARY, "floor", "ceil", "abs", "min", "max", "if", "lgamma")

#: The other functions and operators, in terms of those: name -> (arguments, formula).
FORMULAS = {
    "&": ("ab", "(a != 0) * (b != 0)"),
    "|": ("ab", "max(a != 0, b != 0)"),
    "not": ("a", "a == 0"),
    # In these two, 0*a keeps a NaN from turning into a number.
    "heav": ("a", "if(a >= 0, 1, if(a < 0, 0, 0*a))"),
    "sign": ("a", "if(a > 0, 1, if(a < 0, -1, 0*a))"),
    "mod": ("ab", "a - b*floor(a/b)"),
    "pow": ("ab", "a^b"),
    "hypot": ("ab", "sqrt(a^2 + b^2)"),
    "cot": ("a", "1/tan(a)"),
    "sec": ("a", "1/cos(a)"),
    "csc": ("a", "1/sin(a)"),
    "coth": ("a", "1/tanh(a)"),
    "sech": ("a", "1/cosh(a)"),
    **{f"bessel{kind}": ("ab", f"{kind}v(trunc(a), b)") for kind in "jyi"},
    "exprel": (
        "a",
        "if(abs(a) < 0.02,"
        " 1 + a*(1/2 + a*(1/6 + a*(1/24 + a*(1/120 + a*(1/720 + a*(1/5040 + a/40320)))))),"
        " expm1(a)/a)",
    ),
}

#: Where XPPAUT's meaning differs.
XPPAUT_FORMULAS = {"mod": ("ab", "fmod(a, b) + if(fmod(a, b) < 0, b, 0)")}

#: `_entry(i, a, b, c, ...)` is the number at place i, from 0. XPPAUT's tables are written with it.
ENTRY = "_entry"


def entry(table: tuple[float, ...], index: Any) -> Any:
    """The first or last entry for an index beyond them, and the first for NaN."""
    return np.asarray(table)[np.fmin(np.fmax(index, 0), len(table) - 1).astype(int)]


ALIASES = {
    "ln": "log",
    "flr": "floor",
    "heaviside": "heav",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
}
