"""The files that each command writes in its folder."""

from collections.abc import Mapping
from pathlib import Path

CHECKPOINT, CONFIG, LAYER = "last.ckpt", "config.yaml", "pseudoinverse.pt"
SOLUTIONS, FIGURE, PREDICTIONS = "solutions.csv", "convergence.png", "predictions.csv"


def report_name(command: str) -> str:
    return "report.json" if command == "fit" else f"{command}_report.json"


def is_same(first: Path, second: Path) -> bool:
    """Whether both exist and are one file, by any path or link."""
    return first.exists() and second.exists() and first.samefile(second)


def require_apart(command: str, root: Path, inputs: Mapping[Path, str]) -> None:
    """Refuse a run that would write over one of its `inputs`, each given with its option."""
    names = [PREDICTIONS if command == "predict" else report_name(command)]
    if command == "fit":
        names += [CHECKPOINT, CONFIG, LAYER, SOLUTIONS, FIGURE]
    for name in names:
        for path, option in inputs.items():
            if is_same(root / name, path):
                raise ValueError(
                    f"{command} would overwrite its input {path} ({option}) with its own {name}; "
                    "move the file, or give another --trainer.default_root_dir"
                )
