"""Measurements on disk, a file each, so that an interrupted run resumes where it stopped."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dcr_lightning._io.atomic import atomic_path

Cell = dict[str, Any]


class Store:
    """The folder `cells` of a run. Delete a file to have it measured again."""

    def __init__(self, output: Path) -> None:
        self.folder = output / "cells"

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.json"

    def get(self, name: str, measure: Callable[[], Cell]) -> Cell:
        """The stored cell, which is measured first if there is none."""
        path = self.path(name)
        if not path.exists():
            write_text(path, json.dumps(measure()))
        try:
            return json.loads(path.read_text())
        except ValueError:
            raise ValueError(f"{path} is damaged; delete it to measure it again") from None


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
