"""The time to load a model given as text, against its size.

python scripts/benchmarks/loading.py
"""

import time

import nlmodes as nm

SIZES = (1_000, 4_000)


def chained(n):
    """One equation at the end of n definitions, each of which uses the last twice."""
    definitions = {f"d{k + 1}": f"0.5*sin(d{k}) + 0.5*d{k}" for k in range(n)}
    return {"x": "v", "v": f"-d{n} - 0.1*v"}, definitions | {"d0": "x"}


def tapped(n):
    """The same chain, with a state that follows each of its links."""
    equations, definitions = chained(n)
    return equations | {f"y{k}": f"d{k} - y{k}" for k in range(n)}, definitions


def ring(n):
    """Pendulums that are coupled to their neighbours."""
    return {f"x{k}": f"v{k}" for k in range(n)} | {
        f"v{k}": f"sin(x{(k + 1) % n} - x{k}) - sin(x{k} - x{(k - 1) % n}) - x{k} - 0.1*v{k}"
        for k in range(n)
    }, {}


def seconds(equations, definitions):
    start = time.process_time()
    nm.System.from_equations(equations, definitions=definitions)
    return time.process_time() - start


def main():
    seconds(*chained(2))
    for model in chained, tapped, ring:
        small, large = (seconds(*model(n)) for n in SIZES)
        print(
            f"{model.__name__}: {small:.2f} s for {SIZES[0]:,} and {large:.2f} s for {SIZES[1]:,}; "
            f"{SIZES[1] // SIZES[0]} times the size takes {large / small:.1f} times as long"
        )


if __name__ == "__main__":
    main()
