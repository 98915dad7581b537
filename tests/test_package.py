"""The package as a whole: what it imports, and its wheel."""

import ast
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    ("arrays", "errors", "tables"),
    ("systems",),
    ("models", "simulation", "periodic"),
    ("continuation", "invariant", "parallel"),
    ("reduced",),
    ("response",),
    ("sweeps", "storage", "plots"),
    ("cli", "__init__", "__main__"),
]


def test_importing_loads_no_heavy_library():
    code = "import sys, nlmodes; print({'matplotlib', 'sympy', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_no_module_imports_from_a_later_layer():
    """Methods such as `save` and `plot` may, inside their bodies."""
    rank = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "nlmodes").rglob("*.py"):
        own = path.relative_to(ROOT / "nlmodes").parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("nlmodes."):
                assert rank[node.module.split(".")[1]] <= rank[own], (path, node.module)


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
