"""The package as a whole: what it imports, and its wheel."""

import ast
import shutil
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
#: A package imports only from the rows above its own; see docs/layout.md.
LAYERS = [
    ("core",),
    ("native",),
    ("linalg", "series"),
    ("systems",),
    ("plots", "structures", "continuation", "parallel"),
    ("functions", "expressions", "periodic", "simulation", "solids"),
    ("meshes", "subspaces"),
    ("system",),
    ("grids",),
    ("readers", "models"),
    ("families",),
    ("reduced",),
    ("response",),
    ("projected",),
    ("automatic",),
    ("loading", "sweeps"),
    ("__init__",),
    ("cli",),
    ("__main__",),
]


def imports(node):
    """Every module that may be imported from under `node`, inside functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "write imports in full"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def import_graph():
    """For each of our modules, those of ours that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "nlmodes").rglob("*.py")
    }

    def module(name):
        found = [each for each in (name, f"{name}.__init__") if each in paths]
        return found[0] if found else module(name.rpartition(".")[0])

    return {
        name: {
            module(other)
            for other in imports(ast.parse(path.read_text("utf-8")))
            if other.split(".")[0] == "nlmodes"
        }
        for name, path in paths.items()
    }


def test_importing_loads_no_heavy_library():
    heavy = {"matplotlib", "sympy", "dask", "meshio", "andes", "control", "scipy.optimize"}
    code = f"import sys, nlmodes; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_packages_import_only_from_the_layers_beneath_them():
    rank = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for name, others in import_graph().items():
        own = name.split(".")[1]
        for other in others:
            package = other.split(".")[1]
            assert package == own or rank[package] < rank[own], (name, other)


def test_no_modules_import_each_other_in_a_circle():
    graph = import_graph()
    order = list(TopologicalSorter(graph).static_order())  # raises CycleError, with the circle
    assert set(order) == set(graph)


def test_an_import_inside_a_function_is_seen():
    tree = ast.parse("class A:\n    def f(self):\n        from nlmodes.cli import main")
    assert list(imports(tree)) == ["nlmodes.cli.main"]


def test_the_wheel_holds_every_file(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "nlmodes", source / "nlmodes", ignore=shutil.ignore_patterns("__pyc*"))
    expected = {p.relative_to(source).as_posix() for p in source.rglob("*") if p.is_file()}
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    code = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", code], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert expected <= set(wheel.namelist())
        entry = next(name for name in wheel.namelist() if name.endswith("entry_points.txt"))
        assert b"nlmodes = nlmodes.cli:main" in wheel.read(entry)
