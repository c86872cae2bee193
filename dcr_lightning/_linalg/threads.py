"""Running work that releases the GIL on torch's number of threads.

After an operation, torch's OpenMP threads spin for milliseconds in wait for the next. A pool of our
own would share the cores with them, which doubles the time of a kernel that follows a torch
operation. So where torch's runtime can be reached, its own threads do the work.
"""

import ctypes
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

Item = TypeVar("Item")
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_Parallel = ctypes.CFUNCTYPE(None, _Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
_NAMES = "GOMP_parallel", "omp_get_thread_num", "omp_get_num_threads"
_FIRST_PROCESS = os.getpid()


def for_each(function: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Call `function` on each item, in any order. An error or Ctrl-C cancels the items to come."""
    waiting = list(items)[::-1]
    threads = min(torch.get_num_threads(), len(waiting))
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            while not errors:
                try:
                    item = waiting.pop()
                except IndexError:
                    return
                function(item)
        except BaseException as error:
            errors.append(error)

    if threads > 1 and (team := openmp()):
        _Parallel(team[0])(_Callback(work), None, threads, 0)
    elif threads > 1:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(work)
            work()
    work()
    if errors:
        raise errors.pop()


def openmp() -> tuple[int, ...] | None:
    """The addresses of `_NAMES` in the runtime that torch is linked with, if it can be used.

    Its threads do not survive a fork, and it would wait for them for ever.
    """
    return _addresses() if os.getpid() == _FIRST_PROCESS else None


@cache
def _addresses() -> tuple[int, ...] | None:
    try:
        library = ctypes.CDLL(torch._C.__file__)
        return tuple(ctypes.cast(library[name], ctypes.c_void_p).value or 0 for name in _NAMES)
    except (OSError, AttributeError):
        return None
