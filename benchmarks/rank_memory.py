"""The memory of each rank in the midst of a fit, on 1, 2 and 4 CPU ranks.

    python -m benchmarks.rank_memory

`state` is the parameters, the optimizer's state and the targets. `resident` is what the operating
system has given the process since before the model was made, so it also shows any other copy.
Each is the largest among the ranks, after a step of Adam. It needs Linux with glibc.
"""

import ctypes
import gc
import json
import os
from pathlib import Path
from typing import Any

from benchmarks.ranks import launch, options

RANKS = 1, 2, 4
NODES, INSTANCES = 400, 16_384


def _resident() -> int:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # Or freed memory that glibc keeps would count.
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def _work(ranks: int, nodes: int, instances: int) -> None:
    import lightning
    import torch
    from lightning.pytorch.callbacks import LambdaCallback

    import dcr_lightning as dcr

    def fit(problem: dcr.Problem, look: Any = None) -> None:
        target = torch.ones(*problem.batch_shape, nodes, dtype=torch.float64)
        model = dcr.DualReconstruction(problem, layer, target=target, max_updates=2)
        del target
        lightning.Trainer(
            accelerator="cpu",
            devices=ranks,
            barebones=True,
            max_steps=1,
            callbacks=LambdaCallback(on_train_batch_end=look),
        ).fit(model)

    def look(trainer: lightning.Trainer, model: dcr.DualReconstruction, *_: Any) -> None:
        rows = [*model._rows().values(), model._target]
        own = sum(tensor.untyped_storage().nbytes() for tensor in rows), _resident() - before
        largest = [*map(max, zip(*model._ranks.gather(lambda: own), strict=True))]
        if trainer.is_global_zero:
            print(json.dumps(largest))

    problem = dcr.SyntheticData("grid2d", nodes, instances).problem
    layer = dcr.PseudoinverseLayer.exact(problem.graph)
    fit(dcr.SyntheticData("grid2d", nodes, ranks).problem)  # What any first fit loads is left out.
    before = _resident()
    fit(problem, look)


def main() -> None:
    args = options("benchmarks.rank_memory", __doc__, NODES, INSTANCES)
    if args.worker:
        _work(args.worker, args.nodes, args.instances)
        return
    for ranks in RANKS:
        state, resident = launch("benchmarks.rank_memory", ranks, args.nodes, args.instances)
        print(f"R = {ranks}: state {state / 1e6:.0f} MB, resident {resident / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
