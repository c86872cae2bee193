"""How numba compiles a function that only kernels call. Importing this imports numba.

By itself numba optimises such a function and makes its machine code, and then does both again in
each caller, at every level of calls. Here both are left to the kernel that takes it in.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class ForLinking(Compiler):
    def compile_extra(self, func: Any) -> Any:
        context = self.state.targetctx
        self.state.library = _Unfinished(context.codegen(), func.__qualname__)
        self.state.flags.no_compile = True
        result = super().compile_extra(func)
        key = object().__sizeof__  # Callers find the code by a built-in, which none of them runs.
        context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


class _Unfinished(JITCodeLibrary):
    """Should numba rename these steps, it takes them again, and only time is lost."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
