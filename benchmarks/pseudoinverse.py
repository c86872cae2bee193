"""The cost and error of each way to get L†. Run `python -m benchmarks.pseudoinverse`."""

from functools import partial

import torch

from dcr_lightning import Graph, PseudoinverseLayer
from dcr_lightning._experiments.runs import timed
from dcr_lightning._experiments.tables import markdown

BUILDERS = {
    "`learn`": PseudoinverseLayer.learn,
    "`learn`, as published": partial(
        PseudoinverseLayer.learn, probes="gaussian", gamma=1e-2, calibrate=False
    ),
    "`exact`": PseudoinverseLayer.exact,
}
CASES = [
    ("`learn`", 25, 40),
    ("`learn`", 1, 1000),
    ("`learn`, as published", 40, 50),
    ("`learn`, as published", 250, 400),
    ("`exact`", 40, 50),
    ("`exact`", 1000, 1000),
]


def measure(name: str, rows: int, columns: int) -> dict[str, str]:
    """Building includes one product, since sparse solves prepare themselves in their first."""
    graph = Graph.grid(rows, columns, jitter=0.2)
    generator = torch.Generator().manual_seed(0)
    v = torch.randn(graph.num_nodes, dtype=torch.float64, generator=generator)

    def build() -> PseudoinverseLayer:
        layer = BUILDERS[name](graph)
        layer(v)
        return layer

    layer, building = timed(build)
    x, applying = timed(partial(layer, v))
    centred = v - v.mean()
    residual = (graph.laplacian() @ x - centred).norm() / centred.norm()
    return {
        "Call": name,
        "Grid": f"{rows} × {columns}",
        "Build and first product (s)": f"{building:.2f}",
        "Each product (ms)": f"{1e3 * applying:,.2f}",
        "Buffers (MB)": f"{sum(buffer.nbytes for buffer in layer.buffers()) / 1e6:,.0f}",
        "Error": f"{residual:.0e}",
    }


if __name__ == "__main__":
    print(markdown(measure(*case) for case in CASES))
