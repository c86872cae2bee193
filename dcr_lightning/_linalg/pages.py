"""Memory that is used again, since fresh pages cost ten times the arithmetic on them.

The heap keeps small blocks when they are freed, and hands large ones back to the system. So while
a solve runs, a large array is a loan of a block, which the next one takes when nothing views it.
"""

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from dcr_lightning._linalg.compiled import Array

LENT = 2**19
"""The entries from which NumPy asks for large pages, and an array is a loan."""
_ROOMY = 1.25
"""A block may be so many times the size of its array."""


class _Block:
    def __init__(self, size: int) -> None:
        self.memory = np.empty(size)

    def lend(self, size: int) -> Array:
        """Through a buffer, so that every view of the loan keeps the loan itself alive."""
        loan = np.frombuffer(self.memory.data, count=size)
        self.loan = weakref.ref(loan)
        return loan


class _Thread(threading.local):
    blocks: list[_Block] | None = None
    shared = False


_THREAD = _Thread()


@contextmanager
def reusing_pages(shared: bool = False) -> Iterator[None]:
    """For one thread's solve. Afterwards, each block lives only as long as its array.

    The solves directly within one that is `shared` take its blocks.
    """
    _keep_freed_pages()
    outer = _THREAD.blocks, _THREAD.shared
    _THREAD.blocks, _THREAD.shared = _THREAD.blocks if _THREAD.shared else [], shared
    try:
        yield
    finally:
        _THREAD.blocks, _THREAD.shared = outer


def empty(*shape: int) -> Array:
    """`np.empty`, in float64."""
    if (size := math.prod(shape)) < LENT or (blocks := _THREAD.blocks) is None:
        return np.empty(shape)
    idle = sorted((b for b in blocks if b.loan() is None), key=lambda b: len(b.memory))
    block = next((b for b in idle if size <= len(b.memory) <= _ROOMY * size), None)
    if block is None:
        wanted = size
        while idle and wanted > 0:  # So the blocks never hold more than was once in use.
            wanted -= len(idle[0].memory)
            blocks.remove(idle.pop(0))
        blocks.append(block := _Block(size))
    return block.lend(size).reshape(shape)


def empty_like(array: Array) -> Array:
    """With its axes in the same order in memory."""
    if array.size < LENT:
        return np.empty_like(array)
    axes = np.argsort([-abs(stride) for stride in array.strides], kind="stable")
    return empty(*array.transpose(axes).shape).transpose(np.argsort(axes))


@cache
def _keep_freed_pages() -> None:
    """Let the next solve reuse the pages of the last, up to 64 MiB.

    glibc keeps twice the largest block that it has seen freed, up to 32 MiB (see mallopt(3)). So
    this frees one, which it never touches. Limits that the user has set stay as they are.
    """
    np.empty(2**25 - 2**16, np.uint8)
