"""Compilation and threads, in the places that a solve is run from."""

import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import dcr_lightning as dcr
from dcr_lightning._linalg import compiled, threads
from tests.solver.helpers import randn

PACKAGE = Path(dcr.__file__).parent
TINY_KERNEL = """
import numpy as np
from dcr_lightning._linalg.levels import _strongest
result = np.zeros(1)
_strongest(np.array([0, 2], np.uint32), np.zeros(2, np.uint32), np.array([1.0, 3.0]), result)
print(result[0])
print(len(_strongest._dispatcher.stats.cache_hits))
"""


def start(code, cwd=PACKAGE.parent, **environment):
    environment = {k: v for k, v in {**os.environ, **environment}.items() if v is not None}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], cwd=cwd, env=environment, **pipes)


def printed(process):
    out, errors = process.communicate(timeout=200)
    assert (process.returncode, errors) == (0, "")
    return out.split()


def test_numba_waits_for_the_first_solve_which_loads_one_kernel():
    code = """
import gc, sys, dcr_lightning as dcr
from dcr_lightning._linalg.compiled import Kernel
dcr.LaplacianNNLS(graph := dcr.Graph.chain(3))
print("numba" in sys.modules)
dcr.solve(None, [1, 2, 3], graph)
print(*(k.__name__ for k in gc.get_objects() if type(k) is Kernel and k._ready))
"""
    assert printed(start(code)) == ["False", "solve_each"]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the thresholds are glibc's")
@pytest.mark.parametrize("limit", [None, "131072"])
def test_a_solve_lets_the_heap_keep_its_pages_unless_the_user_objects(limit):
    code = """
import dcr_lightning as dcr
dcr.solve(None, [1, 2, 3], dcr.Graph.chain(3), max_iter=9)
resident = lambda: int(open("/proc/self/status").read().split("VmRSS:")[1].split()[0])
blocks = [b"1" * 2**23 for _ in range(5)]
before = resident()
del blocks
print(before - resident())
"""
    returned = 1024 * int(*printed(start(code, MALLOC_TRIM_THRESHOLD_=limit)))
    assert (returned > 2**24) == (limit is not None)


def test_processes_that_start_at_once_leave_a_cache_that_the_next_uses(tmp_path):
    together = [start(TINY_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert [printed(process)[0] for process in together] == ["3.0", "3.0"]
    assert printed(start(TINY_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))) == ["3.0", "1"]


def test_an_installation_with_nowhere_to_write(tmp_path):
    copy = tmp_path / PACKAGE.name
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (blocked := copy / "_linalg/__pycache__").touch()  # A file stops even root.
    homes = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "NUMBA_CACHE_DIR": None}
    assert printed(start(TINY_KERNEL, tmp_path, **homes)) == ["3.0", "0"]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compile_says_so_on_a_terminal(monkeypatch, capsys, terminal):
    def twice(x):
        return 2 * x

    compiled._announce.cache_clear()
    monkeypatch.setattr(compiled, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert compiled.Kernel(twice)(2.0) == 4
    assert ("compiling" in capsys.readouterr().err) == terminal


@compiled.allocating
def _ones(count):
    return np.ones(count)


@compiled.helper
def _total(values):
    return values[0] + values[-1]


@compiled.Kernel
def _totals(count):
    return _total(_ones(count)) + _total((count, count))


def test_a_helper_has_machine_code_only_inside_its_kernel():
    assert _totals(3) == 8
    made = [*_ones._dispatcher.overloads.values(), *_total._dispatcher.overloads.values()]
    assert len(made) == 3
    for result in made:
        assert result.library._final_module not in result.library.codegen._engine._ee._modules


def test_an_error_in_a_helper_reaches_the_caller():
    with pytest.raises(MemoryError):
        _totals(2**58)


def batch(seed):
    return dcr.solve(randn(60, 50), randn(100, 60, seed=seed), dcr.Graph.chain(50)).x


@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_in_forked_workers_after_the_parent_used_its_threads():
    expected = [batch(seed) for seed in range(3)]
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 100}
    loader = DataLoader(range(3), batch_size=None, collate_fn=batch, **options)
    torch.testing.assert_close(list(loader), expected)


def test_from_several_threads_on_one_graph():
    graph, seen = dcr.Graph.grid(40, 40), randn(1600) > 1

    def solve(seed):
        return dcr.solve(None, randn(2, 1600, seed=seed).exp(), graph, 1 + seed, seen).x, batch(
            seed
        )

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, range(12)))
    torch.testing.assert_close(together, list(map(solve, range(12))), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("openmp", [True, False])
def test_ctrl_c_cancels_the_work_to_come(monkeypatch, openmp):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    if not openmp:
        monkeypatch.setattr(threads, "_addresses", lambda: None)
    done, workers = [], set()

    def work(item):
        if item == 20:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.002)
        done.append(item)
        workers.add(threading.get_ident())

    with pytest.raises(KeyboardInterrupt):
        threads.for_each(work, range(2000))
    assert 10 < len(done) < 1000
    assert len(workers) == 2


def test_a_signal_during_a_kernel_raises_its_own_error():
    """The timer's handler raises as Ctrl-C's does. In a process of its own, since it may crash."""
    script = """
import signal
import numpy as np
from dcr_lightning._linalg.adjacency import _neighbours

edges = np.random.default_rng(0).integers(10**5, size=(2, 10**6))
_neighbours(edges, 10**5)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for _ in range(5):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.002)
        while True:
            _neighbours(edges, 10**5)
    except KeyboardInterrupt:
        print("stopped")
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["stopped"] * 5


def test_no_kernel_returns_an_array():
    """That is what makes a signal safe in all of them."""
    sources = "".join(p.read_text("utf-8") for p in Path(threads.__file__).parents[1].rglob("*.py"))
    returned = re.findall(r"@(?:kernel|ordered)\ndef [^)]*\) -> ([^:]*):", sources)
    assert len(returned) > 30
    assert [kind for kind in returned if "Array" in kind] == []
