"""Reference counts without atomic instructions, which took half the time of the small solvers.

numba counts the references to every array that a kernel passes on, and does so atomically in case
threads share one. Ours never do: each call from Python wraps its arrays anew, and no kernel starts
a thread. So each kernel gets a private, plain copy of the two functions that count.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary

_CHANGES = {"NRT_incref": 1, "NRT_decref": -1}


class _Library(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()  # which knows the two by name, and drops most calls
        module = self._final_module
        plain = binding.parse_assembly(str(_plain_counting()))
        plain.triple, plain.data_layout = module.triple, module.data_layout
        module.link_in(plain)
        for name in _CHANGES:
            module.get_function(name).linkage = "internal"


def _plain_counting() -> Any:
    module, kind = ir.Module(), ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    free = ir.Function(module, kind, "NRT_MemInfo_call_dtor")
    for name, change in _CHANGES.items():
        function = ir.Function(module, kind, name)
        builder, (block,) = ir.IRBuilder(function.append_basic_block()), function.args
        with builder.if_then(cgutils.is_not_null(builder, block)):
            count = builder.bitcast(block, cgutils.intp_t.as_pointer())  # its first field
            builder.store(left := builder.add(builder.load(count), cgutils.intp_t(change)), count)
            if change < 0:
                with builder.if_then(cgutils.is_null(builder, left), likely=False):
                    builder.call(free, [block])
        builder.ret_void()
    return module


class Compiler(compiler.Compiler):
    """numba's usual passes, for a kernel that Python or C calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
