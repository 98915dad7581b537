"""Compile programs to C functions with the signature of `native`.

LLVM is called directly, as numba would call it in the end: that takes milliseconds for a small
model, where numba's type inference and lowering take most of a second. Its time grows faster than
the length of a function, so a long program is cut into parts that hand values on through memory.
"""

import ctypes
import struct
from collections.abc import Sequence
from functools import cache
from typing import Any

from llvmlite import binding, ir

from nlmodes.expressions.graph import Program
from nlmodes.expressions.operations import ENTRY, OPERATIONS
from nlmodes.native.kernels import OK

_PART = 250  # operations in one function: up to here LLVM's time is in proportion to them
_LONGEST_OPTIMISED = 2_000  # bounds the time of the optimising code generator to a blink
_MOST_ON_STACK = 4_096  # values handed on through the stack; a thread's may be as small as 512 kB
_POINTER = str(ir.DoubleType().as_pointer())  # its spelling depends on the version of LLVM
_ARRAYS = [f"{_POINTER} %{name}" for name in ("state", "input", "parameter", "out", "memory")]


def compile_programs(programs: Sequence[Program]) -> tuple[list[int], Any]:
    """The address of each program's function, and an object that keeps them valid.

    A function reads the states from x, the inputs from u, and the parameters from data.
    """
    module = _Module()
    for i, program in enumerate(programs):
        module.add_program(f"f{i}", program)
    size = sum(len(program.nodes) + len(program.results) for program in programs)

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(opt=2 if size <= _LONGEST_OPTIMISED else 0, jit=True)
    parsed = binding.parse_assembly("\n".join([*sorted(module.declarations), *module.lines]))
    parsed.triple = machine.triple
    engine = binding.create_mcjit_compiler(parsed, machine)
    engine.finalize_object()
    return [engine.get_function_address(f"f{i}") for i in range(len(programs))], engine


class _Module:
    """LLVM's assembly text."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations = {f"declare {_POINTER} @malloc(i64)", f"declare void @free({_POINTER})"}
        self.tables: dict[tuple[float, ...], str] = {}

    def add_program(self, name: str, program: Program) -> None:
        places = _places_in_memory(program)
        results: dict[int, list[int]] = {}
        for slot, node in enumerate(program.results):
            results.setdefault(node, []).append(slot)
        starts = range(0, len(program.nodes), _PART)
        for start in starts:
            self.lines.append(
                f"define internal void @{name}.{start}({', '.join(_ARRAYS)}) nounwind {{"
            )
            self._add_part(program, start, places, results)
            self.lines += ["ret void", "}"]
        count = max(places.values(), default=0) + 1
        on_heap = count > _MOST_ON_STACK
        memory = (
            f"call {_POINTER} @malloc(i64 {8 * count})"
            if on_heap
            else f"alloca double, i32 {count}"
        )
        self.lines += [
            f"define i32 @{name}({', '.join(_ARRAYS[:-1])}) nounwind {{",
            f"%memory = {memory}",
            *(f"call void @{name}.{start}({', '.join(_ARRAYS)})" for start in starts),
            *[f"call void @free({_ARRAYS[-1]})"] * on_heap,
            f"ret i32 {OK}",
            "}",
        ]

    def _add_part(
        self, program: Program, start: int, places: dict[int, int], results: dict[int, list[int]]
    ) -> None:
        values: dict[int, str] = {}

        def value_of(node: int) -> str:
            """Leaves, and what earlier parts computed, are loaded where they are first needed."""
            if node not in values:
                operation, arguments, value = program.nodes[node]
                if operation in ("number", "time"):  # t is only in terms that are switched off
                    return _double(value if operation == "number" else 0)
                array, index = ("memory", places[node]) if arguments else (operation, value)
                values[node] = self._load(f"%v{node}", f"%{array}", index)
            return values[node]

        for node, (operation, arguments, table) in enumerate(
            program.nodes[start : start + _PART], start
        ):
            if arguments:
                operands, values[node] = list(map(value_of, arguments)), f"%v{node}"
                if operation == ENTRY:
                    self._add_entry(values[node], table, *operands)
                else:
                    self._add_operation(values[node], OPERATIONS[operation].llvm, operands)
            # Storing each result at once keeps few values alive, and so the stack frame small.
            targets = [("out", slot) for slot in results.get(node, ())]
            for array, index in targets + ([("memory", places[node])] if node in places else []):
                value, at = value_of(node), f"%{array}.{node}.{index}"
                self.lines.append(f"{at} = getelementptr double, {_POINTER} %{array}, i64 {index}")
                # Volatile, since LLVM's search for stores to merge takes quadratic time.
                self.lines.append(f"store volatile double {value}, {_POINTER} {at}")

    def _load(self, result: str, array: str, index: int | str) -> str:
        self.lines.append(f"{result}.at = getelementptr double, {_POINTER} {array}, i64 {index}")
        self.lines.append(f"{result} = load double, {_POINTER} {result}.at")
        return result

    def _add_operation(self, result: str, code: str, operands: list[str]) -> None:
        if "{r}" in code:
            self.lines.append(code.format(*operands, r=result))
            return
        typed = [f"double {operand}" for operand in operands]
        if code.startswith("scipy."):
            _link_special(code, len(operands))
            typed.append("i32 0")
        types = ", ".join(operand.split()[0] for operand in typed)
        self.declarations.add(f"declare double @{code}({types})")
        self.lines.append(f"{result} = call double @{code}({', '.join(typed)})")

    def _add_entry(self, result: str, table: tuple[float, ...], index: str) -> None:
        kind = f"[{len(table)} x double]"
        if table not in self.tables:
            name = self.tables[table] = f"@table{len(self.tables)}"
            entries = ", ".join(f"double {_double(value)}" for value in table)
            self.declarations.add(f"{name} = internal constant {kind} [{entries}]")
        self._add_operation(f"{result}.low", "fmax", [index, "0.0"])
        self._add_operation(f"{result}.high", "fmin", [f"{result}.low", _double(len(table) - 1)])
        pointer = ir.ArrayType(ir.DoubleType(), len(table)).as_pointer()
        self.lines += [
            f"{result}.i = fptosi double {result}.high to i64",
            f"{result}.table = getelementptr {kind}, {pointer} {self.tables[table]}, i64 0, i64 0",
        ]
        self._load(result, f"{result}.table", f"{result}.i")


def _places_in_memory(program: Program) -> dict[int, int]:
    """A place for each value that a later part needs. It is free again after its last use."""
    last_part = {i: j // _PART for j, node in enumerate(program.nodes) for i in node.arguments}
    places: dict[int, int] = {}
    free: list[int] = []
    released: dict[int, list[int]] = {}  # by the part after which they are free
    count = 0
    for j, node in enumerate(program.nodes):
        free += released.pop(j // _PART - 1, ())
        if node.arguments and last_part.get(j, 0) > j // _PART:
            places[j], count = (free.pop(), count) if free else (count, count + 1)
            released.setdefault(last_part[j], []).append(places[j])
    return places


def _double(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex().upper()


@cache
def _link_special(symbol: str, arity: int) -> None:
    """Let LLVM call the real version of a function of scipy.special, which takes one more int."""
    from numba.extending import get_cython_function_address
    from scipy.special import cython_special

    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    signature_of = signature(("PyCapsule_GetName", ctypes.pythonapi))
    name = symbol.removeprefix("scipy.")
    for key in name, f"__pyx_fuse_0{name}", f"__pyx_fuse_1{name}":
        capsule = cython_special.__pyx_capi__.get(key)
        if capsule and signature_of(capsule).startswith(b"double (" + b"double, " * arity + b"int"):
            binding.add_symbol(symbol, get_cython_function_address(cython_special.__name__, key))
            return
    raise RuntimeError(f"SciPy exports no real {name}.")  # LLVM would abort the process
