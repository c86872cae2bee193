"""The paper's figures of its performance table, drawn from the stored cells."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcr_lightning._experiments import published
from dcr_lightning._experiments.row import Row
from dcr_lightning._experiments.tables import published_total

_STYLES = {
    method: {"label": label, "color": color}
    for method, label, color in [
        ("osqp", "CVXPY (OSQP)", "black"),
        ("adam-published", "DCR as published", "C0"),
        ("chebyshev", "Chebyshev for L†", "C1"),
        ("preconditioned", "Chebyshev as preconditioner", "C2"),
        ("projected_gradient", "projected gradient", "C4"),
        ("newton-published", "DCR with Newton", "C3"),
        ("solve", "solve", "C5"),
    ]
}
_ITERATIVE = "adam-published", "chebyshev", "preconditioned", "projected_gradient"
_ROUNDING = 1e-16  # A logarithmic axis has no zero.


def convergence(rows: Sequence[Row]) -> Figure:
    """The objective gap against time, at n = 200, 500 and 1000 where the run has them."""
    sizes = sorted({row.n for row in rows})
    shown = [200, 500, 1000] if 1000 in sizes else sizes[-3:]
    chosen = [row for row in rows if row.n in shown]
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, len(shown), sharex=True, sharey=True, squeeze=False)
    for axes, row in zip(panels.flat, chosen, strict=True):
        for method in _ITERATIVE:
            _, seconds, gaps = np.array(row[method]["curve"]).T
            axes.loglog(seconds, gaps.clip(min=_ROUNDING), **_STYLES[method])
        axes.axvline(row.cvxpy["seconds"], linestyle="--", **_STYLES["osqp"])
        _threshold(axes)
        axes.set(title=f"{row.topology}, n = {row.n}", xlabel="seconds", ylabel="objective gap")
    return _finished(figure)


def runtime(rows: Sequence[Row]) -> Figure:
    """Seconds, and the speed-up over CVXPY, by n."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    for (top, bottom), own in zip(_grid(figure), _by_topology(rows), strict=True):
        sizes, cvxpy = [row.n for row in own], np.array([row.cvxpy["seconds"] for row in own])
        series = [(cvxpy.tolist(), _STYLES["osqp"])]
        for method in _ITERATIVE:
            style = _STYLES[method] | {"label": f"{_STYLES[method]['label']}, to a gap of 1e-3"}
            series.append(([row[method]["to_accuracy"] for row in own], style))
        whole = {"label": "DCR as published, with Phase 1 and its target", "linestyle": "--"}
        series.append(([published_total(row) for row in own], _STYLES["adam-published"] | whole))
        for method in "newton-published", "solve":
            style = _STYLES[method] | {"label": f"{_STYLES[method]['label']}, to the end"}
            series.append(([row[method]["seconds"] for row in own], style))
        for seconds, style in series:
            top.loglog(sizes, np.array(seconds, dtype=float), marker=".", **style)
            bottom.loglog(sizes, cvxpy / np.array(seconds, dtype=float), marker=".", **style)
        top.set(title=own[0].topology, ylabel="seconds")
        bottom.set(ylabel="speed-up over CVXPY")
        _size_axis(bottom, sizes)
    return _finished(figure)


def accuracy(rows: Sequence[Row]) -> Figure:
    """The final solution error and objective gap by n, with the paper's own."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    for column, own in zip(_grid(figure), _by_topology(rows), strict=True):
        sizes = [row.n for row in own]
        reported = [published.REPORTED[row.topology, row.n]._asdict() for row in own]
        for axes, key in zip(column, ("error", "gap"), strict=True):
            for method, theirs in ("adam-published", key), ("chebyshev", f"chebyshev_{key}"):
                style = _STYLES[method] | {"label": f"{_STYLES[method]['label']}, in the paper"}
                axes.loglog(sizes, [line[theirs] for line in reported], "x:", **style)
            for method in "adam-published", "chebyshev", "newton-published":
                values = [max(row[method][key], _ROUNDING) for row in own]
                axes.loglog(sizes, values, marker="o", **_STYLES[method])
            _threshold(axes)
        column[0].set(title=own[0].topology, ylabel="relative solution error")
        column[1].set(ylabel="relative objective gap")
        _size_axis(column[1], sizes)
    return _finished(figure)


def signal(rows: Sequence[Row]) -> Figure:
    """The first 80 entries of x on the grid, at n = 1500 or the nearest size."""
    row = min(_by_topology(rows)[0], key=lambda row: abs(row.n - 1500))
    cell = row["adam-published"]
    ours, theirs = np.array(cell["x"][:80]), np.array(row.cvxpy["x"][:80])
    figure = Figure(figsize=(8, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(theirs, **_STYLES["osqp"])
    top.plot(ours, ".", **_STYLES["adam-published"])
    top.set_ylabel("x")
    top.set_title(
        f"{row.topology}, n = {row.n}: relative error {cell['error']:.1e}, "
        f"largest {cell['max_error']:.1e}, mean {cell['mean_error']:.1e}"
    )
    bottom.semilogy(np.ma.masked_less(abs(ours - theirs), _ROUNDING), ".")
    bottom.set(xlabel="node", ylabel="absolute error, if any")
    return _finished(figure)


def _by_topology(rows: Sequence[Row]) -> list[list[Row]]:
    return [[row for row in rows if row.topology == name] for name in published.TOPOLOGIES]


def _grid(figure: Figure) -> np.ndarray:
    """A column of two panels for each topology."""
    return figure.subplots(2, len(published.TOPOLOGIES), sharex=True, sharey="row").T


def _size_axis(axes: Axes, sizes: list[int]) -> None:
    axes.set_xlabel("n")
    axes.set_xticks(sizes, map(str, sizes), fontsize="small")
    axes.set_xticks([], minor=True)


def _threshold(axes: Axes) -> None:
    axes.axhline(published.ACCURACY, color="0.4", linestyle=":", linewidth=1, label="1e-3")


def _finished(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.label_outer()
        axes.grid(alpha=0.3)
    handles, _ = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles=handles, loc="outside lower center", ncols=3, fontsize="small")
    return figure
