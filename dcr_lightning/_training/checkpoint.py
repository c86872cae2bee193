"""What a checkpoint holds beside Lightning's own entries, and how its file is written."""

from os import PathLike
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import _is_local_file_protocol
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from dcr_lightning import _storage
from dcr_lightning._graph import Graph
from dcr_lightning._problem import Problem
from dcr_lightning._problem.design import Dense, Identity, Sparse
from dcr_lightning._problem.quadratic import FIELDS
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._training.instances import sparse_index, sparse_matrices

FORMAT = _storage.Format("DualReconstruction checkpoint", 1)
KEY = "dual_reconstruction"

_KINDS = {Identity: "identity", Dense: "dense", Sparse: "sparse"}


class CheckedIO(TorchCheckpointIO):
    """Writes beside the file and renames, and names a file that it cannot read.

    Lightning's own writes to the system's temporary folder, and its move to another file system
    is a copy that a kill can cut short. Remote paths are left to it.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if storage_options is not None or not _is_path(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        return _storage.save(checkpoint, path)

    def load_checkpoint(
        self, path: Any, map_location: Any = "cpu", weights_only: bool | None = None
    ) -> dict[str, Any]:
        if weights_only is False or not _is_path(path):
            return super().load_checkpoint(path, map_location, weights_only is not False)
        return _storage.load(path, map_location)


def read(path: str | PathLike[str], map_location: Any = "cpu") -> dict[str, Any]:
    """The checkpoint in a file, if it is one of ours that this release can read."""
    checkpoint = CheckedIO().load_checkpoint(path, map_location)
    FORMAT.check(checkpoint, path)
    return checkpoint


def layer_of(checkpoint: dict[str, Any], graph: Graph, source: object) -> PseudoinverseLayer:
    """The checkpoint's Phase 1, if it was made for this graph."""
    layer = PseudoinverseLayer._from_state(checkpoint[KEY]["pseudoinverse"], source)
    layer._require_graph(graph, str(source))
    return layer


def pack(problem: Problem) -> dict[str, Any]:
    """A problem as tensors and plain values. An A that is code, not numbers, is left out."""
    quadratic, graph = problem._quadratic, problem.graph
    design = quadratic.design
    values: dict[str, Any] = {
        name: _compact(tensor) for name, tensor in zip(FIELDS, quadratic.tensors, strict=True)
    }
    if isinstance(design, Sparse):
        values["A_index"] = sparse_index(design)
    return values | {
        "A_kind": _KINDS.get(type(design), "operator"),
        "edge_index": graph.edge_index,
        "num_nodes": graph.num_nodes,
        "names": list(graph._names or ()),
        "dtype": str(problem._dtype).removeprefix("torch."),
    }


def unpack(values: dict[str, Any]) -> Problem:
    if values["A_kind"] == "operator":
        raise ValueError(
            "the checkpoint's A is an operator, which no file can hold; pass the problem, as in "
            "load_from_checkpoint(path, problem=problem)"
        )
    b, n = values["b"], values["num_nodes"]
    graph = Graph.from_edges(
        values["edge_index"], values["edge_weight"], n, names=values["names"] or None
    )
    A = None if values["A_kind"] == "identity" else values["A"]
    if values["A_kind"] == "sparse":
        A = sparse_matrices(values["A_index"], values["A"], (b.shape[-1], n))
    b = b.to(getattr(torch, values["dtype"]))
    return Problem(A, b, graph, values["alpha"][..., 0], values["weights"], values["l1"][..., 0])


def require_same_problem(stored: dict[str, Any], problem: Problem, source: object) -> None:
    """Refuse to take parameters that were fitted to other data."""
    for name, ours in pack(problem).items():
        if isinstance(ours, Tensor) and not same(ours, stored.get(name)):
            raise ValueError(
                f"{source} was fitted to another problem: its {name} differs. Resume with the "
                "data of that run; for new observations, use predict"
            )


def same(ours: Tensor | None, theirs: Tensor | None) -> bool:
    """Whether two tensors agree up to the rounding that another machine or device may bring."""
    if ours is None or theirs is None:
        return ours is theirs
    if ours.shape != theirs.shape or not ours.is_floating_point() or not ours.numel():
        return torch.equal(ours.cpu(), theirs.cpu())
    ours, theirs = ours.cpu(), theirs.cpu()
    eps = max(torch.finfo(tensor.dtype).eps for tensor in (ours, theirs))
    return bool((ours - theirs).abs().max() <= eps**0.75 * ours.abs().max())


def _compact(tensor: Tensor) -> Tensor:
    """Saving a view would save all of the array that it was cut from."""
    return tensor.clone() if tensor.untyped_storage().nbytes() > tensor.nbytes else tensor


def _is_path(path: Any) -> bool:
    return isinstance(path, str | PathLike) and _is_local_file_protocol(str(path))
