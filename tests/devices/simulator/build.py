"""Compiling backend.cpp, once for each version of it, of torch and of Python."""

import hashlib
import importlib.util
import subprocess
import sys
import sysconfig
from functools import cache
from pathlib import Path

import torch

from dcr_lightning._io.atomic import atomic_path

SOURCE = Path(__file__).with_name("backend.cpp")
CACHE = Path(__file__).parents[3] / ".simulator_cache"


def library():
    key = hashlib.sha256(SOURCE.read_bytes() + f"{torch.__version__} {sys.version}".encode())
    return CACHE / f"{key.hexdigest()[:16]}.so"


@cache
def obstacle():
    """Build the library unless it is in the cache. Returns why there can be none, or None."""
    if torch.backends.cuda.is_built() or torch.backends.mps.is_built():
        return "the simulated device needs torch's CPU build"
    if library().exists():
        return None
    root = Path(torch.__file__).parent
    headers = (
        root / "include",
        root / "include/torch/csrc/api/include",
        sysconfig.get_path("include"),
    )
    command = ["g++", "-O0", "-std=c++20", "-shared", "-fPIC", "-w", SOURCE]
    command += [f"-I{folder}" for folder in headers]
    command += [f"-L{root}/lib", f"-Wl,-rpath,{root}/lib", "-lc10", "-ltorch_cpu", "-ltorch_python"]
    try:
        with atomic_path(library()) as temporary:
            subprocess.run([*command, "-o", temporary], check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        return f"the simulated device cannot be built: {getattr(error, 'stderr', error)}"
    return None


@cache
def backend():
    if reason := obstacle():
        raise RuntimeError(reason)
    spec = importlib.util.spec_from_file_location("backend", library())
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
