"""Versioned files that hold only tensors and plain values, so that loading one runs no code."""

import pickle
from contextlib import nullcontext
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any

import torch

from dcr_lightning._io.atomic import atomic_path

_STAMP = "dcr_lightning_format"
_UNREADABLE = pickle.UnpicklingError, RuntimeError, OSError, EOFError, LookupError, ValueError


@dataclass(frozen=True)
class Format:
    """A kind of stored dictionary, and the newest version of it that this code knows."""

    name: str
    version: int

    def stamp(self, values: dict[str, Any]) -> dict[str, Any]:
        """`values`, marked as this format."""
        return {**values, _STAMP: {"name": self.name, "version": self.version}}

    def check(self, values: Any, source: object) -> None:
        """Refuse values of another kind or a newer version. `source` names them in the error."""
        stamp = values.get(_STAMP) if isinstance(values, dict) else None
        if not isinstance(stamp, dict) or not isinstance(stamp.get("version"), int):
            raise ValueError(f"{source} is not a {self.name} that dcr_lightning saved")
        if stamp.get("name") != self.name:
            raise ValueError(f"{source} holds a {stamp.get('name')}, not a {self.name}")
        if stamp["version"] > self.version:
            raise ValueError(
                f"{source} has the newer format version {stamp['version']}, and this release reads "
                f"up to version {self.version}; upgrade dcr_lightning"
            )


def save(values: dict[str, Any], path: str | PathLike[str]) -> None:
    """Write `values`. A failure leaves whatever was at `path` as it was."""
    with atomic_path(Path(path)) as temporary:
        torch.save(values, temporary)


def load(
    source: str | PathLike[str] | IO[bytes], map_location: Any = "cpu", name: object = None
) -> Any:
    """Read what `save` or Lightning wrote, with ``weights_only=True``. An error says `name`."""
    with (
        Path(source).open("rb")
        if isinstance(source, str | PathLike)
        else nullcontext(source) as file
    ):
        start = file.tell()
        try:
            return torch.load(file, map_location=map_location, weights_only=True)
        except _UNREADABLE as error:
            if map_location != "cpu":
                file.seek(start)
                load(file, name=name or source)  # If that succeeds, the fault is the device's.
                raise
            raise ValueError(
                f"{name or source} is truncated, damaged, or not a file of tensors and plain "
                "values; restore it from a copy, or write it again"
            ) from error
