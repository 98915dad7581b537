"""The native layer: records, the kernel cache, and values captured from a user's function."""

import gc
import importlib
import os
import pickle
import sys
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse

import nlmodes as nm
from nlmodes.native.kernels import kernel
from nlmodes.native.records import Address, Csr, Integers, Reals3, csr, pack, unpack


class Inner(NamedTuple):
    first: int
    second: int


class Outer(NamedTuple):
    number: float
    block: Reals3
    matrix: Csr
    whole: Integers
    inner: Address


@kernel
def _read(address, out):
    record = unpack(Outer, address)
    out[0], out[1], out[2] = record.number, record.block[1, 2, 1], record.block.shape[2]
    out[3], out[4] = record.matrix.entries[record.matrix.indptr[1]], record.whole[-1]
    out[5] = unpack(Inner, record.inner).second


def test_a_kernel_reads_a_record_by_name():
    block = np.arange(24.0).reshape(4, 3, 2).T  # not in C order
    matrix = sparse.csr_array([[1.0, 0], [0, 7]])
    data = pack(Outer(-0.1, block, csr(matrix), np.int32([4, 5]), pack(Inner(8, -9))))
    gc.collect()
    _read(data.address, out := np.empty(6))
    assert out.tolist() == [-0.1, block[1, 2, 1], 4, 7, 5, -9]
    with pytest.raises(TypeError, match="shape"):
        pack(data.record._replace(block=np.zeros(3)))
    with pytest.raises(TypeError, match="another process"):
        pickle.dumps(data)


CALLEE = """
from nlmodes.native.kernels import kernel
FACTOR = {factor}
@kernel
def inner(x):
    return FACTOR * x {operator} 1
"""
CALLER = """
import numba, numpy as np
from callee import inner
from nlmodes.native.kernels import c_function, kernel
@kernel
def outer(x):
    return inner(x)
def model(x, u, data, out):
    return int(inner(10.0))
def results():
    compiled = c_function(model)
    values = outer(10.0), compiled.ctypes(None, None, None, None)
    return values, sum(outer.stats.cache_hits.values()) + compiled.cache_hits
"""


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """Writes modules and imports the last afresh, as another process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    written = set()

    def load(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.py").write_text(text)
            os.utime(tmp_path / f"{name}.py", (0, 0))  # a date must not be what tells a change
            sys.modules.pop(name, None)
        written.update(texts)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    yield load
    for name in written:
        sys.modules.pop(name, None)


@pytest.fixture
def kernels(modules, tmp_path, monkeypatch):
    """Gives the results of a kernel and a C function, and how many came from the cache."""
    monkeypatch.setattr("nlmodes.native.cache.folders", lambda: iter([tmp_path / "cache"]))

    def results(factor=2, operator="+"):
        callee = CALLEE.format(factor=factor, operator=operator)
        return modules(callee=callee, caller=CALLER).results()

    return results


def test_a_change_in_a_kernel_reaches_its_callers_in_other_files(kernels):
    assert kernels() == ((21, 21), 0)
    assert kernels() == ((21, 21), 2)
    assert kernels(operator="-") == ((19, 19), 0)
    assert kernels(factor=3) == ((31, 31), 0)


@pytest.mark.parametrize(
    "damage", [lambda raw: raw[:600] + bytes(512) + raw[1112:], lambda raw: raw[: len(raw) // 2]]
)
def test_a_damaged_cache_is_compiled_again_and_repaired(kernels, tmp_path, damage):
    kernels()
    for path in (tmp_path / "cache").iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert kernels() == ((21, 21), 0)
    assert kernels() == ((21, 21), 2)


def test_a_cache_that_cannot_be_written_costs_only_time(kernels, tmp_path):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    assert kernels() == ((21, 21), 0)


def test_code_cached_by_numba_itself_is_never_loaded(modules, kernels, tmp_path):
    """Version 0.1 left such files beside its sources, and an upgrade does not remove them."""
    old = "import numba\nkernel = numba.njit(cache=True)\n"
    header = "from nlmodes.native.kernels import kernel\n"
    callee = CALLEE.format(factor=7, operator="+").replace(header, old)
    caller = CALLER.replace("from nlmodes.native.kernels import c_function, kernel\n", old)
    assert modules(callee=callee, caller=caller).outer(10.0) == 71
    assert kernels() == ((21, 21), 0)


SETTINGS = """
import numpy as np
k, table, gains = 2.0, {"k": 2.0}, np.array([2.0])
class Constants:
    k = 2.0
def spring(x):
    return k * x
def change():
    global k
    k = table["k"] = gains[0] = Constants.k = 5.0
"""


@pytest.mark.parametrize(
    "force, compiled",
    [
        ("cfg.k * x[0]", True),
        ("outer.cfg.gains[0] * x[0]", True),
        ("cfg.table['k'] * x[0]", True),
        ("cfg.spring(x[0])", False),
        ("getattr(cfg, 'k') * x[0]", False),
        ("(lambda c: c.k)(cfg) * x[0] * len({})**0", False),
        ("Constants.k * x[0]", False),
        ("constants.k * x[0]", None),
    ],
)
def test_a_value_read_from_a_module_or_class_is_taken_once(modules, force, compiled):
    model = modules(
        cfg=SETTINGS,
        outer="import cfg",
        model="import cfg, outer\nfrom cfg import Constants\nconstants = Constants()\n"
        f"def f(x, u, p):\n    return (-p[0] * {force},)\ndef y(x):\n    return {force}",
    )
    system = nm.System(model.f, 1, parameters={"a": 1}, outputs={"y": model.y})
    model.cfg.change()
    assert not compiled or system.compiled
    for each in system, system.with_parameters({"a": 1}), pickle.loads(pickle.dumps(system)):
        assert each.rhs([1]) == -2 and each.output("y")(np.ones(1)) == 2
    assert nm.System(model.f, 1, parameters={"a": 1}).rhs([1]) == -5
