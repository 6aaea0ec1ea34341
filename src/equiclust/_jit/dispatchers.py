"""Numba's dispatchers, changed to compile less, and to share the work with other processes.

This module and `cache` use Numba's private names. They are imported only once `choice` has checked its version.
"""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult, Flags
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from equiclust._jit import helpers
from equiclust._jit.cache import KernelCache
from equiclust._jit.compilers import FastMath, Function
from equiclust._jit.intrinsics import minnum
from equiclust._jit.notice import announce_compilation
from equiclust._jit.signatures import Specialisation

# These options are always set. Otherwise a kernel would inherit them from whichever kernel called it first.
_INHERITED = {"fastmath": False, "_nrt": True, "forceinline": False, "error_model": "numpy"}
_OPTIONS = {"nopython": True, "no_cfunc_wrapper": True, **_INHERITED}
# How the names of this package's functions start in LLVM.
_MANGLED_PACKAGE = "_ZN9equiclust"


@contextmanager
def _without_collector() -> Iterator[None]:
    """Pause the garbage collector, which would spend a tenth of the compile time on scanning long-lived objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Flags(Flags):
    """Numba looks up its versions of `min`, `np.empty` and the like by the caller's flags, at every use.

    Comparing only the flags that those inherit is quicker, and lets more kernels share them.
    """

    __slots__ = ()

    @property
    def _inherited(self) -> tuple:
        return self.fastmath, self.nrt, self.forceinline

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._inherited == other._inherited

    def __hash__(self) -> int:
        return 0


class _Compiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags = _Flags(self.state.flags)


class _KernelLibrary(JITCodeLibrary):
    """A kernel's code with that of its callees, which nothing else will call.

    Saying so lets LLVM drop the arguments that a callee never reads, such as most arrays of a large record.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith(_MANGLED_PACKAGE):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _KernelCompiler(_Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> CompileResult:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class Kernel(CPUDispatcher):
    """A function that Python may call. It is compiled on first use for each set of argument types, and cached."""

    # Every specialisation that this process has compiled or loaded, in order.
    used: ClassVar[list[Specialisation]] = []
    _any_was_cached: ClassVar[bool] = False

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, {}, _OPTIONS | {"nogil": True} | options, _KernelCompiler)
        name = f"{function.__module__}.{function.__name__}"
        # A closure is not cached, because the values that it captures are in no source file.
        own = None if function.__closure__ else sys.modules.get(function.__module__)
        self._cache = KernelCache(name, own)

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, _without_collector():
            if sig in self.overloads:
                return self.overloads[sig].entry_point
            self._prepare(sig)
            with self._cache.claimed():
                return super().compile(sig)

    def _prepare(self, sig: Any) -> None:
        """Note the use. If it needs compiling, say so, and start helpers if the whole cache seems to be empty."""
        wanted = Specialisation(self.py_func.__module__, self.py_func.__name__, sig)
        if self.is_cached(sig):
            Kernel._any_was_cached = True
        else:
            announce_compilation()
            if not Kernel._any_was_cached:
                helpers.help_first_call(wanted)
        Kernel.used.append(wanted)

    def is_cached(self, sig: Any) -> bool:
        return self._cache.holds(sig, self.targetctx)

    def compile_if_unclaimed(self, sig: Any) -> None:
        """Fill the cache, unless another process is doing so."""
        with self._cache.claimed(wait=False) as claimed, _without_collector():
            if claimed and not self.is_cached(sig):
                super().compile(sig)


class _LinkedLibrary(JITCodeLibrary):
    """Code that is only ever linked into its callers, which optimise it and turn it into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InnerCompiler(_Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> CompileResult:
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.flags.no_compile = True
        return super().compile_extra(func)


class InnerKernel(CPUDispatcher):
    """A function that only kernels call."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, {}, _OPTIONS | {"no_cpython_wrapper": True} | options, _InnerCompiler)

    def add_overload(self, cres: CompileResult) -> None:
        # Callers look the code up by its entry point, so any object can stand for one.
        cres = cres._replace(entry_point=object())
        self.targetctx.insert_user_function(cres.entry_point, cres.fndesc, [cres.library])
        self.overloads[tuple(cres.signature.args)] = cres

    def _compile_for_args(self, *args: Any, **kws: Any) -> None:
        raise TypeError(f"{self.py_func.__name__} is an inner_kernel, which only other kernels can call.")


class TunedCompiler:
    """The `KernelCompiler` for the versions of Numba that have been tested."""

    lesser: Any = minnum

    def outer(self, function: Function, *, fastmath: FastMath = False, nogil: bool = True) -> Function:
        return Kernel(function, fastmath=fastmath, nogil=nogil)

    def inner(
        self, function: Function, *, fastmath: FastMath = False, allocates: bool = True, inline: bool = False
    ) -> Function:
        return InnerKernel(function, fastmath=fastmath, _nrt=allocates, forceinline=inline)
