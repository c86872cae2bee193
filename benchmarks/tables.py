"""The lines of every table. A line's columns in `JUDGEMENTS` are not shown to users."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks import ranks, start
from benchmarks.cells import (
    MISSED,
    Results,
    comparison,
    duration,
    megabytes,
    significant,
    spread,
    times,
    timing,
)
from benchmarks.rows import FASTEST, FIELD, GROUPS, ROWS
from benchmarks.runner import (
    FEWEST_TURNS,
    GROWN,
    GROWTH,
    MOST_TURNS,
    RANKS,
    START,
    fastest_peer,
    redrawn,
    stored,
)
from benchmarks.scoring import GRADIENT_ERROR, SOLUTION_ERROR
from benchmarks.solvers import OURS, SOLVERS
from benchmarks.trial import Result
from benchmarks.worker import LONG_RUN

Line = dict[str, str]
JUDGEMENTS = ("Target", "Verdict")
_RANKS_TARGET = 1.6
_COLD_START, _WARM_START = 15, 1.5  # Seconds.

_METHOD = {
    "Accuracy": f"Each instance's x is within {SOLUTION_ERROR:.0e} of a solution that SciPy "
    f"certifies, and each gradient within {GRADIENT_ERROR:.0e}, relatively. Where H is singular to "
    "rounding, the error is in H's norm.",
    "Settings": "The library runs at its defaults, through its public calls. A peer gets the "
    "loosest tolerance that we found accurate. A peer marked † reads the true x and stops as soon "
    "as it is accurate, which favours it.",
    "Time": "Each solver has its own process. A time is the median after a warm-up, which takes in "
    f"any compiling, or one run for a peer that takes over {LONG_RUN:.0f} s.",
    "Turns": f"Where runs take a few seconds at most, the library and its main peers then take "
    f"{FEWEST_TURNS} to {MOST_TURNS} turns each, so that a slow spell of the machine falls on all. "
    "The time is then the median over the turns, and the spread is the middle half of the turns' "
    "speed-ups.",
    "Set-up": "Every solver is given the graph in its own form, and the library keeps its `Graph` "
    "between runs, with any ordering on it. All other validation and set-up is on the clock, but "
    "peers keep theirs in the rows with a backward pass, with L† reused, and with 1,024 right-hand "
    "sides at n = 1000. A peer that takes one instance at a time is called in a plain loop. Every "
    "peer gets the [heap settings](solver.md#compilation-and-threads) that the library makes.",
    "Memory": "The peak of the whole process, libraries included, up to the first answer. Growth "
    "is that of the peak beyond the imports.",
}


def row_results(folder: Path) -> Results:
    return {name: found for name in ROWS if (found := stored(folder, name))}


def tables(folder: Path) -> dict[str, list[Line]]:
    """By name. One with no results stored in `folder` has no lines."""
    results = row_results(folder)
    speeds = {
        group: [line for name in rows if name in results for line in _speed(name, results[name])]
        for group, rows in GROUPS.items()
    }
    return speeds | {
        START: list(_start(stored(folder, START).get(OURS, {}))),
        "size": list(_size(results)),
        GROWTH: list(_growth(stored(folder, GROWTH))),
        "lead": list(_lead(folder, results)),
        RANKS: list(_ranks(stored(folder, RANKS).get(OURS, {}))),
        "method": [{"What": topic, "How": text} for topic, text in _METHOD.items()],
        "solvers": list(_details(results)),
    }


def _judged(target: str, met: bool) -> Line:
    return {"Target": target, "Verdict": "met" if met else MISSED}


def _failure(result: Result) -> Iterator[Line]:
    if "reason" in result:
        yield {"Work": timing(result)} | _judged("", met=False)


def _speed(name: str, found: dict[str, Result]) -> Iterator[Line]:
    """A line for each target, and for the fastest peer."""
    row, fastest, ours = ROWS[name], fastest_peer(found), found.get(OURS)
    ran = all(peer in found and found[peer]["status"] != "failed" for peer in row.peers)
    targets: dict[str, float | None] = dict(row.targets)
    if fastest and not {FASTEST, fastest} & targets.keys():
        targets[FASTEST] = None
    for against, target in targets.items():
        # If no peer is accurate, one is still shown, with the reason why it does not count.
        peer = (fastest or next(iter(row.peers), None)) if against == FASTEST else against
        best = " (fastest)" * (peer == fastest and len(row.every_peer) > 1)
        ratio, verdict = comparison(ours, found.get(peer), target or 0, ran or against != FASTEST)
        yield {
            "Work": row.title,
            "Ours": timing(ours),
            "Against": SOLVERS[peer].label + best if peer else "none",
            "Its time": timing(found.get(peer)),
            "Speed-up": ratio,
            "Spread": spread(ours, found.get(peer)),
        } | ({"Target": times(target), "Verdict": verdict} if target else {})


def _start(result: Result) -> Iterator[Line]:
    yield from _failure(result)
    for problem, runs in result.get("figures", {}).items():
        cold, warm = runs["cold"], runs["warm"]
        met = cold["first"] <= _COLD_START and warm["first"] - warm["second"] <= _WARM_START
        yield {
            "Work": start.PROBLEMS[problem],
            "Import, with torch": duration(warm["import"]),
            "First solve ever": duration(cold["first"]),
            "First in a later process": duration(warm["first"]),
            "Second": duration(warm["second"]),
        } | _judged(f"{_COLD_START} s; {_WARM_START} s over the second", met)


def _ranks(result: Result) -> Iterator[Line]:
    yield from _failure(result)
    for optimizer, run in result.get("figures", {}).items():
        yield {
            "Work": f"Training {ranks.INSTANCES} instances, n = {ranks.NODES}, {optimizer}",
            "One rank of one thread": duration(run["one_rank"]),
            "Two": duration(run["two_ranks"]),
            "Speed-up": times(run["speedup"]),
        } | _judged(times(_RANKS_TARGET), run["speedup"] >= _RANKS_TARGET)


def _used(run: Result) -> int:
    return max(run["peak_bytes"] - run["idle_bytes"], 1)


def _growth(results: dict[str, Result]) -> Iterator[Line]:
    for name in (name for name in FIELD if name in results):
        line = {"Work": ROWS[name].title}
        if "reason" in results[name]:
            yield line | {"Size": timing(results[name])}
            continue
        small, large = results[name]["figures"]
        yield line | {
            "Size": f"{small['size']:g} to {large['size']:g}",
            "Input": times(large["input_bytes"] / small["input_bytes"]),
            "Time": times(large["seconds"] / small["seconds"]),
            "Memory": times(_used(large) / _used(small)),
            "Time when large": duration(large["seconds"]),
            "Peak memory when large": megabytes(large["peak_bytes"]),
        }


def _lead(folder: Path, results: Results) -> Iterator[Line]:
    """Against each field row's baseline, where it has been run at another size."""
    smaller, larger = (row_results(redrawn(folder, *draw)) for draw in ((0.25, 1), (GROWN, 0)))
    for name in (name for name in FIELD if name in smaller | larger):
        peer = next(iter(ROWS[name].targets))
        small, usual, large = (found.get(name, {}) for found in (smaller, results, larger))
        quarter, tenfold = (
            comparison(found.get(OURS), found.get(peer), 0)[0]
            or ("not accurate in time" if {OURS, peer} <= found.keys() else timing(None))
            for found in (small, large)
        )
        times_known = all("seconds" in found.get(peer, {}) for found in (usual, large))
        yield {
            "Work": ROWS[name].title,
            "Against": SOLVERS[peer].label,
            "Speed-up at a quarter of the size": quarter,
            "At ten times the size": tenfold,
            "Growth of its time": times(large[peer]["seconds"] / usual[peer]["seconds"])
            if times_known
            else "",
        }


def _size(results: Results) -> Iterator[Line]:
    def line(title: str, value: float, limit: float, unit: str, *runs: Result) -> Line:
        met = value <= limit and all(run["status"] == "accurate" for run in runs)
        return {"Figure": title, "Measured": significant(value) + unit} | _judged(
            f"at most {limit}{unit}", met
        )

    def forward(run: Result) -> float:
        return run["seconds"] - run["backward_seconds"]

    ours = {name: found[OURS] for name, found in results.items() if OURS in found}
    for name in ("sparse-1m", "unmix-512"):
        title, run = f"{ROWS[name].title}: peak memory", ours.get(name)
        if run and "seconds" in run:
            yield line(title, run["peak_bytes"] / 1e9, 2, " GB", run)
        elif run:
            yield {"Figure": title, "Measured": timing(run)} | _judged("at most 2 GB", met=False)
    small, large = ours.get("sparse-100k", {}), ours.get("sparse-1m", {})
    if "seconds" in large:
        ratio = large["backward_seconds"] / forward(large)
        yield line("1000 × 1000 grid: backward time over forward time", ratio, 1, "×", large)
    if "seconds" in large and "seconds" in small:
        for title, ratio, limit in [
            ("forward time", forward(large) / forward(small), 15),
            ("forward and backward time", large["seconds"] / small["seconds"], 15),
            ("memory beyond the libraries'", _used(large) / _used(small), 11),
        ]:
            yield line(f"From 100,000 to 1,000,000 nodes: {title}", ratio, limit, "×", small, large)
    runs = [results.get("unit-weights", {}).get(solver, {}) for solver in (OURS, "unweighted")]
    if all("seconds" in run for run in runs):
        title = f"{ROWS['unit-weights'].title}: peak memory over that with no weights"
        yield line(title, round(runs[0]["peak_bytes"] / runs[1]["peak_bytes"], 1), 1, "×", *runs)


def _details(results: Results) -> Iterator[Line]:
    errors = {"Error": "error", "Of gradients": "gradient_error", "Tolerance": "tol"}
    for name, found in results.items():
        zeros = next((run["zeros"] for run in found.values() if "zeros" in run), None)
        title = ROWS[name].title + (f" ({100 * zeros:.2g}% of x is 0)" if zeros else "")
        for solver in (solver for solver in (OURS, *ROWS[name].every_peer) if solver in found):
            run, time = found[solver], timing(found[solver])
            if "backward_seconds" in run:
                time += f" (backward {duration(run['backward_seconds'])})"
            method = f" ({run['method']})" if run.get("method") else ""
            yield {
                "Work": title,
                "Solver": SOLVERS[solver].label + method,
                "Time": time,
                **{k: "" if run.get(v) is None else f"{run[v]:.0e}" for k, v in errors.items()},
                "Peak memory": megabytes(run["peak_bytes"]) if "peak_bytes" in run else "",
            }
            title = ""
