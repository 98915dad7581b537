"""Compile programs to C functions with the signature of `native`.

LLVM is called directly, as numba would call it in the end: that takes milliseconds for a small
model, where numba's type inference and lowering take most of a second.
"""

import struct
from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir

from nlmodes.systems.native import OK
from nlmodes.systems.text.graph import Program
from nlmodes.systems.text.operations import OPERATIONS

# The optimising code generator takes more than linear time on one long block.
_LONGEST_OPTIMISED = 2_000
_POINTER = str(ir.DoubleType().as_pointer())  # its spelling depends on the version of LLVM


def compile_programs(programs: Sequence[Program]) -> tuple[list[int], Any]:
    """The address of each program's function, and an object that keeps them valid.

    A function reads the states from x, the inputs from u, and the parameters from data.
    """
    declarations: set[str] = set()
    functions = [_function(f"f{i}", program, declarations) for i, program in enumerate(programs)]
    size = sum(len(program.nodes) + len(program.results) for program in programs)

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(opt=2 if size <= _LONGEST_OPTIMISED else 0, jit=True)
    module = binding.parse_assembly("\n".join([*sorted(declarations), *functions]))
    module.triple = machine.triple
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return [engine.get_function_address(f"f{i}") for i in range(len(programs))], engine


def _function(name: str, program: Program, declarations: set[str]) -> str:
    pointers = ", ".join(f"{_POINTER} %{array}" for array in ("state", "input", "parameter", "out"))
    lines = [f"define i32 @{name}({pointers}) nounwind {{"]
    stores: dict[int, list[int]] = {}
    for slot, node in enumerate(program.results):
        stores.setdefault(node, []).append(slot)

    values: list[str] = []
    for node, (operation, arguments, value) in enumerate(program.nodes):
        result = f"%v{node}"
        if operation == "number":
            result = "0x" + struct.pack(">d", value).hex().upper()
        elif operation == "time":
            result = "0.0"  # only ever in a term that is switched off
        elif not arguments:
            lines.append(
                f"{result}.at = getelementptr double, {_POINTER} %{operation}, i64 {value}"
            )
            lines.append(f"{result} = load double, {_POINTER} {result}.at")
        elif "{r}" in (code := OPERATIONS[operation].llvm):
            lines.append(code.format(*(values[i] for i in arguments), r=result))
        else:
            declarations.add(f"declare double @{code}({', '.join(['double'] * len(arguments))})")
            operands = ", ".join(f"double {values[i]}" for i in arguments)
            lines.append(f"{result} = call double @{code}({operands})")
        values.append(result)
        # Storing each result at once keeps few values alive, and so the stack frame small.
        for slot in stores.get(node, ()):
            lines.append(f"%o{slot} = getelementptr double, {_POINTER} %out, i64 {slot}")
            lines.append(f"store double {result}, {_POINTER} %o{slot}")
    return "\n".join([*lines, f"ret i32 {OK}", "}"])
