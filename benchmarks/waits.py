"""What a solve costs on the simulated GPU, in counts that depend on no machine.

    python -m benchmarks.waits

A wait is the host reading from the device. The iterations are those of conjugate gradients, on all
the faces of a solve. Beside them are the CPU's, by the method that it chooses. It needs the
simulator in tests/, and so g++ and torch's CPU build.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch

import dcr_lightning as dcr
from benchmarks import workloads
from benchmarks.sparse_families import road_like
from benchmarks.work import Work
from dcr_lightning._solver.methods import descent
from tests.devices.simulator import counted, obstacle, run


class Cost(NamedTuple):
    x: np.ndarray
    method: str
    waits: int
    kernels: int
    iterations: int
    sites: dict[str, int]


def _random_layer() -> Work:
    work = workloads.layer(500, 16)
    return replace(work, b=np.random.default_rng(1).standard_normal(work.b.shape))


def _roads(side: int) -> Work:
    """The observations of the inpainting, on as many nodes of a road-like graph."""
    rng, work = np.random.default_rng(0), workloads.inpainting(side, side)
    edges = dcr.Graph.from_edges(road_like(work.n, rng)).edge_index.numpy()
    return replace(work, edges=edges, edge_weight=rng.uniform(0.8, 1.2, edges.shape[1]))


WORK: dict[str, Callable[[], Work]] = {
    "Layer, n = 500, the paper's b": partial(workloads.layer, 500, 16),
    "Layer, n = 500, a random b": _random_layer,
    "Inpainting, 128 × 128": partial(workloads.inpainting, 128, 128),
    "Road-like, 16,384 nodes": partial(_roads, 128),
    "Inpainting, 256 × 256": partial(workloads.inpainting, 256, 256),
    "Chain, 5,000 nodes": partial(workloads.inpainting, 1, 5000),
}


def cost(name: str, device: str) -> Cost:
    """Of one solve with its set-up, and of its backward pass if the work has one."""
    work, iterations, original = WORK[name](), [], descent.conjugate_gradient
    dtype = torch.float32 if device == "mps" else torch.float64
    A, b, weights, edge_weight, incoming = (
        None if array is None else torch.from_numpy(array).to(dtype).to(device)
        for array in (work.A, work.b, work.weights, work.edge_weight, work.incoming)
    )
    graph = dcr.Graph.from_edges(work.edges, num_nodes=work.n)
    learned = [] if incoming is None else [t.requires_grad_() for t in (A, b, edge_weight)]

    def counting(*given: Any) -> Any:
        result = original(*given)
        iterations.append(result[-1])
        return result

    with mock.patch.object(descent, "conjugate_gradient", counting), counted() as counts:
        s = dcr.solve(A, b, graph, work.alpha, weights, edge_weight=edge_weight)
        if learned:
            torch.autograd.grad(s.x, learned, incoming)
    x = s.x.numpy(force=True)
    return Cost(x, s.method, counts.waits, counts.kernels, sum(iterations), counts.sites)


def _line(name: str) -> list[str]:
    device, host = run("cuda", cost, name, "cuda"), cost(name, "cpu")
    return [
        name,
        f"`{device.method}`",
        str(device.waits),
        f"{device.kernels:,}",
        str(device.iterations),
        f"{host.iterations}, `{host.method}`",
        f"{np.linalg.norm(device.x - host.x) / np.linalg.norm(host.x):.0e}",
    ]


def main() -> None:
    if reason := obstacle():
        raise SystemExit(reason)
    head = ["Work", "Method", "Waits", "Kernels", "Iterations", "On the CPU"]
    head += ["Difference in x"]
    for row in (head, ["---"] * len(head)):
        print("|", " | ".join(row), "|")
    for name in WORK:
        print("|", " | ".join(_line(name)), "|", flush=True)


if __name__ == "__main__":
    main()
