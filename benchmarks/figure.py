"""Each peer's time over ours, a line for each row."""

from itertools import cycle
from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from benchmarks.cells import Results, duration
from benchmarks.rows import ROWS
from benchmarks.solvers import OURS, SOLVERS
from dcr_lightning._io.atomic import atomic_path

_MARKS = {
    "accurate": ("o", "accurate"),
    "capped": (">", "stopped at the cap"),
    "inaccurate": ("x", "missed the accuracy"),
}


def draw(results: Results, path: Path) -> None:
    shown = {
        name: found
        for name, found in results.items()
        if ROWS[name].peers and found.get(OURS, {}).get("status") == "accurate"
    }
    ran = {
        name: [p for p in ROWS[name].every_peer if found.get(p, {}).get("status") in _MARKS]
        for name, found in shown.items()
    }
    labels = dict.fromkeys(SOLVERS[peer].label for peers in ran.values() for peer in peers)
    palette = colormaps["tab20"].colors[::2] + colormaps["tab20b"].colors[::2] + ("black", "gold")
    colours = dict(zip(labels, cycle(palette)))
    figure = Figure(figsize=(11, 2.2 + 0.42 * len(shown)), layout="constrained")
    axes = figure.subplots()
    for line, (name, found) in enumerate(shown.items()):
        peers = ran[name]
        for place, peer in enumerate(peers):  # Spread out, since capped peers share a time.
            run, height = found[peer], line + 0.1 * (place - (len(peers) - 1) / 2)
            ratio = run.get("seconds", run["cap"]) / found[OURS]["seconds"]
            axes.plot(ratio, height, _MARKS[run["status"]][0], color=colours[SOLVERS[peer].label])
        axes.axhspan(line - 0.5, line + 0.5, color="0.95" if line % 2 else "white", zorder=0)
    axes.axvline(1, color="black", linewidth=1)
    titles = [f"{ROWS[k].title}  ({duration(v[OURS]['seconds'])})" for k, v in shown.items()]
    axes.set_yticks(range(len(shown)), titles)
    axes.set(xscale="log", ylim=(max(len(shown), 1) - 0.5, -0.5), ylabel="Work (our time)")
    axes.set_xlabel("The peer's time over ours: right of the line, we are faster")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda ratio, _: f"{ratio:,g}×"))
    keys = [("s", colour, label) for label, colour in colours.items()]
    keys += [(marker, "0.3", label) for marker, label in _MARKS.values()]
    handles = [Line2D([], [], marker=m, color=c, label=text, linestyle="") for m, c, text in keys]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130)
