"""The stored results as Markdown tables."""

import operator
import statistics
from collections.abc import Iterable, Iterator

from benchmarks.ranks import INSTANCES, NODES
from benchmarks.rows import FASTEST, OURS, RANKS_TARGET, ROWS, SOLVERS
from benchmarks.runner import TURNS, fastest_peer
from benchmarks.scoring import GRADIENT_ERROR, SOLUTION_ERROR
from benchmarks.trial import Result
from benchmarks.worker import LONG_RUN

Results = dict[str, dict[str, Result]]
"""By row, then by solver."""

_METHOD = f"""\
A solver is accurate if each instance's x is within {SOLUTION_ERROR:.0e} of the certified solution,
and each gradient within {GRADIENT_ERROR:.0e}, relatively. A time is the median after a warm-up, or
one run for a peer that takes over {LONG_RUN:.0f} s. Then the library and the peers near the
fastest run in {TURNS} short turns each, one after another, so that a slow spell of the machine
falls on all. Their time is the median over the turns, and the spread is the middle half of the
turns' speed-ups. A row whose fastest peer takes seconds has no turns.

Every solver is given the graph in its own form. All other validation and set-up is on the clock,
except that peers keep theirs in the rows with many right-hand sides, with a backward pass and with
L† reused. A peer that takes one instance at a time is called in a plain loop. Peak memory is that
of the whole process, libraries included."""


def markdown(results: Results, ranks: Result, notes: Iterable[str]) -> str:
    header = ["Work", "Ours", "Against", "Its time", "Speed-up", "Spread", "Target", ""]
    speed = _table(header, [*_speed(results), *_ranks(ranks)])
    details = _table(
        ["Work", "Solver", "Time", "Error", "Of gradients", "Tolerance", "Peak memory"],
        _details(results),
    )
    size = _table(["Figure", "Measured", "Limit", ""], _size(results))
    parts = [_METHOD, "## Speed", speed, *_floors(results), "## Size", size, *notes]
    return "\n\n".join(["# Benchmarks", *parts, "## Every solver", details]) + "\n"


def duration(seconds: float) -> str:
    return f"{seconds:,.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def timing(result: Result | None) -> str:
    """A solver's time, or why it has none."""
    if result is None:
        return "not run"
    if result["status"] == "failed":
        return f"failed: {result['reason']}"
    capped = result["status"] == "capped"
    text = f"> {duration(result['cap'])}" if capped else duration(result["seconds"])
    if result["subset"]:
        text += f" (scaled from {result['subset']} instances)"
    return text + (", not accurate" if result["status"] == "inaccurate" else "")


def comparison(
    ours: Result | None, peer: Result | None, target: float, complete: bool = True
) -> tuple[str, str]:
    """The speed-up and the verdict. `complete` is whether all the peers that matter have run."""
    if ours and ours["status"] != "accurate":
        return "", "**missed**"
    if not (ours and peer and peer["status"] in ("accurate", "capped")):
        return "", "not judged"
    capped = peer["status"] == "capped"
    ratio = peer["cap" if capped else "seconds"] / ours["seconds"]
    text = f"{'> ' * capped}{float(f'{ratio:.3g}'):,g}×"
    if ratio >= target:
        return text, "met" if complete else "not judged"
    return text, "not judged" if capped else "**missed**"


def _speed(results: Results) -> Iterator[list[str]]:
    for name, found in results.items():
        row, fastest, ours = ROWS[name], fastest_peer(found), found.get(OURS)
        ran = all(peer in found and found[peer]["status"] != "failed" for peer in row.peers)
        for against, target in row.targets.items():
            peer = fastest if against == FASTEST else against
            label = f"{SOLVERS[peer].label}{' (fastest)' * (peer == fastest)}" if peer else "none"
            ratio, verdict = comparison(ours, found.get(peer), target, ran or against != FASTEST)
            cells = [timing(ours), label, timing(found.get(peer)), ratio]
            yield [row.title, *cells, _spread(ours, found.get(peer)), f"{target:.3g}×", verdict]
        if row.targets and fastest and not {FASTEST, fastest} & row.targets.keys():
            ratio, _ = comparison(ours, found[fastest], 0)
            label = f"{SOLVERS[fastest].label} (fastest)"
            cells = [timing(ours), label, timing(found[fastest]), ratio]
            yield [row.title, *cells, _spread(ours, found[fastest]), "", ""]


def _spread(ours: Result | None, peer: Result | None) -> str:
    if not (ours and peer and "turns" in ours and "turns" in peer):
        return ""
    low, _, high = statistics.quantiles(map(operator.truediv, peer["turns"], ours["turns"]))
    return f"{low:.3g} to {high:.3g}"


def _ranks(result: Result) -> Iterator[list[str]]:
    title = f"Training on two one-thread ranks, {INSTANCES} instances, n = {NODES}"
    target = f"{RANKS_TARGET}×"
    if "reason" in result:
        yield [title, timing(result), "one rank", "", "", "", target, "**missed**"]
    for optimizer, run in result.get("optimizers", {}).items():
        times = [duration(run["two_ranks"]), "one rank", duration(run["one_rank"])]
        verdict = "met" if run["speedup"] >= RANKS_TARGET else "**missed**"
        yield [f"{title}, {optimizer}", *times, f"{run['speedup']:.3g}×", "", target, verdict]


def _floors(results: Results) -> Iterator[str]:
    for name, found in results.items():
        if floor := found.get("floor"):
            yield (
                f"{ROWS[name].title}: told the active set, conjugate gradients need "
                f"{floor['passes']} passes over the {floor['bytes'] / 1e6:.0f} MB of A in float64. "
                f"At the measured {floor['bandwidth'] / 1e9:.0f} GB/s that is a floor of "
                f"{duration(floor['seconds'])}."
            )


def _size(results: Results) -> Iterator[list[str]]:
    def judged(title: str, value: float, limit: float, unit: str, *runs: Result) -> list[str]:
        met = value <= limit and all(run["status"] == "accurate" for run in runs)
        return [title, f"{value:.3g}{unit}", f"{limit}{unit}", "met" if met else "**missed**"]

    def forward(run: Result) -> float:
        return run["seconds"] - run["backward_seconds"]

    ours = {name: found[OURS] for name, found in results.items() if OURS in found}
    for name in ("sparse-1m", "unmix-512"):
        title, run = f"{ROWS[name].title}: peak memory", ours.get(name)
        if run and "seconds" in run:
            yield judged(title, run["peak_bytes"] / 1e9, 2, " GB", run)
        elif run:
            yield [title, timing(run), "2 GB", "**missed**"]
    small, large = ours.get("sparse-100k", {}), ours.get("sparse-1m", {})
    if "seconds" in large:
        ratio = large["backward_seconds"] / forward(large)
        yield judged("1000 × 1000 grid: backward time over forward time", ratio, 1, "×", large)
    if "seconds" in large and "seconds" in small:
        used = [run["peak_bytes"] - run["idle_bytes"] for run in (large, small)]
        for title, ratio, limit in [
            ("forward time", forward(large) / forward(small), 15),
            ("forward and backward time", large["seconds"] / small["seconds"], 15),
            ("memory beyond the libraries'", used[0] / used[1], 11),
        ]:
            yield judged(
                f"From 100,000 to 1,000,000 nodes: {title}", ratio, limit, "×", small, large
            )


def _details(results: Results) -> Iterator[list[str]]:
    for name, found in results.items():
        zeros = next((run["zeros"] for run in found.values() if "zeros" in run), None)
        title = ROWS[name].title + ("" if zeros is None else f" ({100 * zeros:.2g}% of x is 0)")
        for solver in (OURS, *ROWS[name].peers):
            run, time = found.get(solver, {}), timing(found.get(solver))
            if "backward_seconds" in run:
                time += f" (backward {duration(run['backward_seconds'])})"
            yield [
                title if solver == OURS else "",
                SOLVERS[solver].label + (f" ({run['method']})" if run.get("method") else ""),
                time,
                *(
                    "" if run.get(key) is None else f"{run[key]:.0e}"
                    for key in ("error", "gradient_error", "tol")
                ),
                f"{run['peak_bytes'] / 1e6:,.0f} MB" if "peak_bytes" in run else "",
            ]


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '/') for c in line)} |" for line in lines)
