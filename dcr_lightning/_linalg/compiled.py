"""Plain functions on arrays, compiled by numba when they are first called and cached on disk.

A kernel is always called with the same types: contiguous arrays, as `host` makes them. It
returns no array, but fills the caller's: numba runs Python to hand one back, and crashes if Ctrl-C
raises there.
"""

import math
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, partial, update_wrapper
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.threads import for_each, openmp

Array = np.ndarray
signed: Any = np.int64
"""For a constant that a kernel passes on: numba would compile anew for each literal."""
unsigned: Any = np.uint64
"""For an index: numba then spares itself the test for a negative one."""
EPS, TINY = 2.0**-52, 2.0**-1022
SHARED_WORK = 50_000
"""The multiplications from which a second thread repays its start."""
INTERRUPTIBLE_WORK = 50_000_000
"""Python sees Ctrl-C only between calls, so a call is given about this many."""
SLABS = 16
"""A sum is split into so many, whatever the threads, so that its rounding is fixed."""
_QUIET_SECONDS = 1.5
_DEVICES = ("cpu",)


class Kernel:
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self._function, self._options, self._ready = function, options, False
        self._variants: dict[int, Kernel] = {}
        self._launcher: tuple[Any, int] | None = None

    def __getitem__(self, width: tuple[int, ...]) -> "Kernel":
        """The one for a width of `lanes`. Each has its own cache, so no two write to one file."""
        if (size := len(width)) not in self._variants:
            function = _renamed(self._function, f"{self._function.__name__}_{size}")
            self._variants[size] = Kernel(function, **self._options)
        return self._variants[size]

    def __call__(self, *arguments: Any) -> Any:
        if not self._ready:
            self._compile(arguments)
        return self._dispatcher(*arguments)

    def over(self, count: int, work: float, *arguments: Any) -> None:
        """Call ``kernel(start, stop, *arguments)`` on ranges that cover `count` independent items.

        `work` is roughly the number of multiplications in all.
        """
        if work < SHARED_WORK or count < 2:
            return self(0, count, *arguments)
        if not self._ready:
            self._compile((0, 0, *arguments))
        threads = torch.get_num_threads()
        turns = math.ceil(work / threads / INTERRUPTIBLE_WORK)
        if threads > 1 and turns == 1 and (team := openmp()):
            with suppress(TypeError):  # Such as for a read-only array, after writable ones.
                return self._fork(team, threads, count, arguments)
        parts = min(count, threads * turns)
        return for_each(
            lambda i: self._dispatcher(count * i // parts, count * (i + 1) // parts, *arguments),
            range(parts),
        )

    def _fork(
        self, team: tuple[int, ...], parts: int, count: int, arguments: tuple[Any, ...]
    ) -> None:
        """Run a part on each thread, with no Python between them.

        Some parts may be empty. OpenMP would end the threads that a smaller team left out.
        """
        if self._launcher is None:
            from dcr_lightning._linalg.team import fork

            code = self._compile((0, 0, *arguments))
            module = self._function.__module__.rpartition(".")[2]
            launcher = kernel(_renamed(fork, f"{module}_{self._function.__qualname__}"))
            launcher._compile(((0, *team), parts, count, arguments))
            launcher._dispatcher.disable_compile()  # The address is for these types alone.
            address = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
            self._launcher = launcher._dispatcher, address
        launch, address = self._launcher
        if not launch((address, *team), parts, count, arguments):
            raise MemoryError

    @cached_property
    def _dispatcher(self) -> Any:
        import numba

        from dcr_lightning._linalg import lane_type  # noqa: F401  It extends numba.
        from dcr_lightning._linalg.linking import ForLinking

        # numba's cache watches only a kernel's own file. So its name stands for its helpers' too.
        self._function.__qualname__ = f"{self._function.__name__}_{_digest(self._function):08x}"
        # Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
        options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
        options |= {"error_model": "numpy", "no_cfunc_wrapper": True, **self._options}
        if options.get("no_cpython_wrapper"):
            options["pipeline_class"] = ForLinking
        try:
            return numba.njit(self._function, **options)
        except RuntimeError:  # No folder for the cache can be written.
            options["cache"] = False
            return numba.njit(self._function, **options)

    @property
    def _numba_type_(self) -> Any:
        """How numba finds out that one kernel may call another."""
        return self._dispatcher._numba_type_

    def _compile(self, arguments: tuple[Any, ...]) -> Any:
        kinds = tuple(map(self._dispatcher.typeof_pyval, arguments))
        with _announced():
            try:
                self._dispatcher.compile(kinds)
            except OSError:  # The cache failed, as on a full disk. The code does not need it.
                self._options["cache"] = False
                del self._dispatcher
                self._dispatcher.compile(kinds)
        self._ready = True
        return self._dispatcher.overloads[kinds]


class Intrinsic(Kernel):
    """A function for kernels that writes its own code, as `numba.extending.intrinsic` takes it."""

    @cached_property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target
        from numba.extending import intrinsic

        self._registered = intrinsic(self._function)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(self._registered)


kernel = partial(Kernel, cache=True)
ordered = partial(kernel, fastmath=False)
"""For a kernel whose sums must be taken as they are written."""
allocating = partial(Kernel, no_cpython_wrapper=True)
"""For a function that only kernels call."""
helper = partial(allocating, _nrt=False)
"""For such a function that allocates nothing, and so need count no references."""
inlined = partial(helper, forceinline=True)
gathering = partial(inlined, fastmath={"contract"})
"""For a sum over scattered entries. If it could be reordered it would be vectorised, and a gather
instruction is slower than the loads that it replaces."""


def runs_compiled(tensor: Tensor) -> bool:
    """Whether kernels can work on such a tensor. Any other keeps to plain torch."""
    return tensor.dtype == torch.float64 and tensor.device.type in _DEVICES


def host(tensor: Tensor) -> np.ndarray:
    """The values as a contiguous array; no copy if they are laid out so already."""
    return tensor.contiguous().numpy(force=True)


def _renamed(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    return FunctionType(function.__code__, function.__globals__, name)


def _digest(function: Callable[..., Any]) -> int:
    """Of the code of the kernels that a function calls, and of those that they call."""
    named = (function.__globals__.get(name) for name in function.__code__.co_names)
    helpers = [value._function for value in named if isinstance(value, Kernel)]
    codes = [
        (f.__code__.co_code, f.__code__.co_consts, f.__code__.co_names, _digest(f)) for f in helpers
    ]
    return zlib.crc32(repr(codes).encode())


@contextmanager
def _announced() -> Iterator[None]:
    timer = threading.Timer(_QUIET_SECONDS, _announce)
    if sys.stderr is not None and sys.stderr.isatty():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@cache
def _announce() -> None:
    print("dcr_lightning is compiling its kernels; later runs will reuse them.", file=sys.stderr)
