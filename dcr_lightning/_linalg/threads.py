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

    # OpenMP's threads do not survive a fork, and its runtime would wait for them for ever.
    if threads > 1 and os.getpid() == _FIRST_PROCESS and (team := _openmp_team()):
        team(_Callback(work), None, threads, 0)
    elif threads > 1:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(work)
            work()
    work()
    if errors:
        raise errors.pop()


@cache
def _openmp_team() -> Callable[..., None] | None:
    """The entry to a parallel region, in the runtime that torch is linked with, if it has one."""
    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
