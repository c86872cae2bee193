"""A whole reproduction: which cells it needs, and the files it writes from them."""

import math
import time
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from tqdm import tqdm

from dcr_lightning._experiments import figures, illustrations, majorization, published, tables
from dcr_lightning._experiments.findings import FINDINGS
from dcr_lightning._experiments.row import Row
from dcr_lightning._experiments.store import Cell, Store, write_text
from dcr_lightning._io.atomic import atomic_path

_ABLATION_SIZE = 500


class Plan:
    """The `parts` of a run at some `sizes`, by the names that ``--only`` takes."""

    def __init__(self, output: Path, sizes: Sequence[int], parts: Collection[str]) -> None:
        self.output, self.parts, self.store = output, parts, Store(output)
        self.rows = [Row(name, n, self.store) for name in published.TOPOLOGIES for n in sizes]
        self.ablated = [row for row in self.rows if row.n == min(max(sizes), _ABLATION_SIZE)]

    def cells(self) -> dict[str, Callable[[], Cell]]:
        """How to get each cell, by its name."""
        pairs = []
        if "table" in self.parts:
            by_size = sorted(self.rows, key=lambda row: row.n)
            pairs += [(row, method) for row in by_size for method in tables.TABLE_METHODS]
        if "ablation" in self.parts:
            pairs += [(row, method) for row in self.ablated for method in tables.ABLATION_METHODS]
        if "preconditioner" in self.parts:
            pairs += [(row, "iterations") for row in self.ablated]
        cells: dict[str, Callable[[], Cell]] = {
            row.name(method): partial(row.__getitem__, method) for row, method in pairs
        }
        if "findings" in self.parts:
            cells |= {f"finding-{name}": partial(self._finding, name) for name in FINDINGS}
        if "illustrations" in self.parts:
            names = illustrations.TRAJECTORIES
            cells |= {f"trajectory-{name}": partial(self._trajectory, name) for name in names}
        return cells

    def measure(self, seconds: float = math.inf) -> int:
        """Measure the missing cells, and begin none after `seconds`. Returns how many remain."""
        cells, start = self.cells(), time.monotonic()
        missing = [name for name in cells if not self.store.path(name).exists()]
        done = len(cells) - len(missing)
        layout = "{n}/{total} [{elapsed}] {desc}"  # Cells differ too much to foretell the rest.
        with tqdm(total=len(cells), initial=done, bar_format=layout, disable=not missing) as bar:
            for count, name in enumerate(missing, 1):
                bar.set_description_str(name)
                cells[name]()
                bar.update()
                if time.monotonic() - start > seconds:
                    return len(missing) - count
        return 0

    def write(self) -> dict[str, str]:
        """Write the tables and the figures. Returns the Markdown tables by name."""
        markdown: dict[str, str] = {}
        if "table" in self.parts:
            markdown |= tables.performance(self.rows)
            write_text(self.output / "performance.csv", tables.spreadsheet(self.rows))
            for draw in figures.convergence, figures.runtime, figures.accuracy, figures.signal:
                self._save(draw.__name__, draw(self.rows))
        if "ablation" in self.parts:
            markdown["ablation"] = tables.ablation(self.ablated)
        if "preconditioner" in self.parts:
            markdown["preconditioner"] = tables.preconditioner(self.ablated)
        if "findings" in self.parts:
            markdown["findings"] = tables.findings({name: self._finding(name) for name in FINDINGS})
        if "illustrations" in self.parts:
            for sketch in illustrations.sparsity, illustrations.chain, illustrations.alignment:
                self._save(sketch.__name__, sketch())
            cells = {name: self._trajectory(name) for name in illustrations.TRAJECTORIES}
            self._save("trajectories", illustrations.trajectories(cells))
        for name, table in markdown.items():
            write_text(self.output / f"{name}.md", table)
        return markdown

    def _finding(self, name: str) -> Cell:
        return self.store.get(f"finding-{name}", lambda: {"measured": FINDINGS[name]()})

    def _trajectory(self, name: str) -> Cell:
        return self.store.get(f"trajectory-{name}", partial(majorization.trajectories, name))

    def _save(self, name: str, figure: Figure) -> None:
        with atomic_path(self.output / f"{name}.png") as temporary:
            figure.savefig(temporary, dpi=90)
