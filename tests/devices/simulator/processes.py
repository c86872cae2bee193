"""Calling a function in another process, which may have a simulated device or be a rank.

The processes are forks of one server that has done the slow imports, so each starts at once.
"""

import atexit
import multiprocessing
import os
import pickle
import socket
import sys
import traceback
from contextlib import ExitStack, closing, contextmanager, suppress

import torch

HANG = 120  # Seconds after which a call counts as hung.
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"

_PRELOADED = ["torch._dynamo", "cvxpy", "pytest", "dcr_lightning._training"]
_shared = {}


class Process:
    """Runs the calls that it is sent. `kind` is "cpu", or the device to simulate."""

    def __init__(self, kind, **variables):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, kind, variables))
        self._process.start()
        theirs.close()

    @property
    def alive(self):
        return self._process.is_alive()

    def send(self, function, *args, **kwargs):
        """The function must be importable, and the arguments and the result must pickle."""
        self._pipe.send_bytes(pickle.dumps((function, args, kwargs)))

    def result(self):
        try:
            if not self._pipe.poll(HANG):
                raise TimeoutError(f"no result after {HANG} s")
            result, failure = pickle.loads(self._pipe.recv_bytes())
        except BaseException:
            self.close()
            raise
        assert failure is None, failure
        return result

    def close(self):
        self._process.kill()
        self._process.join()


def run(kind, function, *args, **kwargs):
    """``function(*args, **kwargs)``, in the process that all calls on this `kind` share."""
    if kind not in _shared or not _shared[kind].alive:
        _shared[kind] = Process(kind)
        atexit.register(_shared[kind].close)
    _shared[kind].send(function, *args, **kwargs)
    return _shared[kind].result()


@contextmanager
def ranks(kind, count, **variables):
    """Yield a function that makes one call on `count` ranks together, and lists their results."""
    variables |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    with ExitStack() as stack:
        members = [
            stack.enter_context(closing(Process(kind, LOCAL_RANK=str(rank), **variables)))
            for rank in range(count)
        ]

        def call(function, *args, **kwargs):
            for member in members:
                member.send(function, *args, **kwargs)
            return [member.result() for member in members]

        yield call


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def _serve(pipe, kind, variables):
    os.environ.update(variables, GLOO_SOCKET_IFNAME=LOOPBACK)
    torch.set_num_threads(1)  # More would not survive a further fork.
    if kind != "cpu":
        from tests.devices.simulator.device import install  # Slow to import.

        install(kind)
    with suppress(EOFError):
        while message := pipe.recv_bytes():
            try:
                function, args, kwargs = pickle.loads(message)
                reply = pickle.dumps((function(*args, **kwargs), None))
            except BaseException:
                reply = pickle.dumps((None, traceback.format_exc()))
            pipe.send_bytes(reply)
