"""Where a run of `train.py` reads and writes."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning import Trainer

from dcr_lightning._report import files
from dcr_lightning._training import checkpoint, strategies

_PATH_KEYS = ("graph", "observations", "design")
_HEADER = "# lightning.pytorch=="


def locate_data(config: Namespace) -> None:
    data = config.get("data.init_args") or {}
    for key in _PATH_KEYS:
        if data.get(key) is not None:
            data[key] = _located(data[key], config.get("config") or [])


def folder(trainer: Namespace) -> Path:
    """Where the run writes. `trainer` is given it as a plain path, if it was "~/a" or a URL."""
    given = trainer.default_root_dir or "."
    if (root := checkpoint.local_path(given)) is None:
        raise ValueError(f"default_root_dir is {given}; the results need a local folder")
    if root != Path(given).absolute():
        trainer.default_root_dir = str(root)
    return Path(trainer.default_root_dir or ".")


def inputs(config: Namespace, root: Path) -> dict[Path, str]:
    """The files that a run reads, each with its option, but for those that it carries on with."""
    data = config.get("data.init_args") or {}
    given = [(f"data.{key}", value) for key, value in data.items()]
    given += [(key, config.get(key)) for key in ("model.target", "phase1.load", "ckpt_path")]
    given += [("config", path.absolute) for path in config.get("config") or [] if path]
    own = {"ckpt_path": files.CHECKPOINT, "phase1.load": files.LAYER}
    if _is_record(root / files.CONFIG):
        own["config"] = files.CONFIG
    paths = [(key, checkpoint.local_path(v)) for key, v in given if isinstance(v, str | Path)]
    return {
        path: f"--{key}"
        for key, path in paths
        if path and not (key in own and files.is_same(root / own[key], path))
    }


def _is_record(path: Path) -> bool:
    """Whether a configuration is as a run wrote it: under its header, with no comment to lose."""
    with suppress(OSError, ValueError):
        header, _, body = path.read_text("utf-8").partition("\n")
        return header.startswith(_HEADER) and not re.search(r"(^|\s)#", body)
    return False


def exists_for_rank_0(path: Path, trainer: Trainer) -> bool:
    """Only rank 0 writes, so on machines with disks of their own the others have to ask."""
    strategy: Any = trainer.strategy
    if trainer.num_nodes == 1 or strategies.is_spawned(trainer):
        return path.exists()

    def ask() -> bool:
        strategy.setup_environment()
        return bool(strategy.broadcast(path.exists()))

    return bool(strategy.launcher.launch(ask, trainer=trainer))


def _located(path: str, configs: list[Any]) -> str:
    """`path`, looked for in the working directory and then beside each configuration file."""
    folders = [Path(), *(Path(config.absolute).parent for config in reversed(configs) if config)]
    return next((str(folder / path) for folder in folders if (folder / path).exists()), path)
