"""Run the solvers of a row, keeping each result so that a later run resumes."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks import ranks, start
from benchmarks.rows import ROWS, Row
from benchmarks.solvers import OURS, SOLVERS
from benchmarks.trial import REST, ROOT, Result, Trial, digest
from benchmarks.work import Work
from benchmarks.worker import TURN_SECONDS, Job, medians
from dcr_lightning._io.atomic import atomic_path

TOLERANCES = Path(__file__).with_name("tolerances.json")
START, RANKS, GROWTH = "start", "ranks", "growth"
"""What is measured of the library alone, and stored beside the rows."""
FEWEST_TURNS, MOST_TURNS = 3, 9
GROWN = 10.0
_TURNS_SECONDS = 20.0  # A row has as many turns as fit in this.
_GROWTH_SECONDS = 8.0  # A large problem needs so long for more than a run or two.
_CONTENDING = 2.0  # A peer within this factor of the fastest may be the fastest.
_SHORTEST, _LONGEST = 5.0, 300.0  # Caps, in seconds.
_MARGIN = 1.05  # A cap is this far beyond the time that settles a comparison.
_LOOSEST, _FIRST_TRIED, _TIGHTEST = 1, 7, 16  # Tolerances, as negative powers of ten.


def stored(folder: Path, row: str) -> dict[str, Result]:
    """The results of a row so far, by solver."""
    paths = sorted((folder / row).glob("*.json"))
    return {path.stem: json.loads(path.read_text()) for path in paths}


def redrawn(folder: Path, size: float, seed: int) -> Path:
    """Where the results for another size or seed are kept."""
    return folder / f"size-{size:g}-seed-{seed}"


def store(path: Path, value: Any) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(value, indent=2, sort_keys=True) + "\n")


def fastest_peer(results: dict[str, Result]) -> str | None:
    """The peer that reached the accuracy soonest, if any did."""
    peers = [k for k, v in results.items() if k in SOLVERS and v["status"] == "accurate"]
    return min(set(peers) - {OURS}, key=lambda peer: results[peer]["seconds"], default=None)


def measure(
    name: str, work: Work, solvers: list[str], folder: Path, again: bool = False
) -> Iterator[tuple[str, Result]]:
    """Measure those of `solvers` whose stored result is missing or out of date, or all `again`."""
    row = ROWS[name]
    trial = Trial(work, folder / name)
    for solver, result in stored(folder, name).items():
        if result["work"] != trial.fingerprint:
            (folder / name / f"{solver}.json").unlink()
    yield from _each(trial, name, solvers, folder, again)
    if not again:
        _settle(trial, row, folder / name, stored(folder, name))
        # The turns may have moved the times that a peer's cap was worked out from.
        results = stored(folder, name)
        capped = [solver for solver in solvers if results[solver]["status"] == "capped"]
        yield from _each(trial, name, capped, folder, again)


def measure_alone(name: str, folder: Path, again: bool = False) -> Result:
    """`START` or `RANKS`."""
    module = {START: start, RANKS: ranks}[name]
    stamp = digest(Path(module.__file__).read_bytes())
    return _kept(folder / name / f"{OURS}.json", module.measure, stamp, again)


def measure_growth(name: str, seed: int, folder: Path, sizes: tuple[float, float]) -> Result:
    """The library on a field problem at two sizes. It is not scored: that would take far longer."""

    def run(size: float) -> Result:
        trial = Trial(ROWS[name].work(size, seed), folder / name)
        job, _ = _entry(trial, ROWS[name], OURS, None, 4 * _LONGEST)
        result = trial.run(replace(job, seconds=_GROWTH_SECONDS), scored=False)
        if result["status"] != "unscored":
            raise RuntimeError(f"at size {size:g}: {result.get('reason', 'stopped at the cap')}")
        return result | {"input_bytes": trial.work.nbytes(), "size": size}

    stamp = digest((ROOT / "benchmarks/field.py").read_bytes()) + repr(sizes)
    return _kept(folder / GROWTH / f"{name}.json", lambda: list(map(run, sizes)), stamp)


def outdated(result: Result) -> bool:
    """Whether a result of ours is from another source than today's."""
    return result.get("code") != _code(OURS)


def _kept(path: Path, figures: Callable[[], Any], stamp: str, again: bool = False) -> Result:
    """The library's `figures`, or the `reason` for none, unless they are stored for this source."""
    result = json.loads(path.read_text()) if path.exists() else {}
    if again or outdated(result) or result.get("stamp") != stamp or "reason" in result:
        result = {"code": _code(OURS), "stamp": stamp}
        try:
            result["figures"] = figures()
        except (RuntimeError, MemoryError) as error:
            result |= {"status": "failed", "reason": f"{error}".strip().rpartition("\n")[2]}
        store(path, result)
    return result


def calibrate(
    name: str, work: Work, solvers: list[str], folder: Path
) -> Iterator[tuple[str, Result]]:
    """Walk each peer's tolerance, by powers of ten, to the loosest that reaches the accuracy.

    If none does, it is left at the first one that runs into the cap, or at the tightest.
    """
    row = ROWS[name]
    trial, results = Trial(work, folder / name), stored(folder, name)
    for solver in (solver for solver in solvers if SOLVERS[solver].has_tolerance):
        table = json.loads(TOLERANCES.read_text())
        tol = table.get(name, {}).get(solver, 10.0**-_FIRST_TRIED)
        power, tried = -round(math.log10(tol)), {}
        cap = _cap(row, solver, results)
        while _LOOSEST <= power <= _TIGHTEST and power not in tried:
            result = trial.run(*_entry(trial, row, solver, float(f"1e-{power}"), cap, once=True))
            yield solver, result
            if result["status"] == "failed":
                return
            if result["status"] == "accurate":
                results[solver] = result
            tried[power] = result["status"]
            power += 1 if result["status"] == "inaccurate" else -1
        reached = [power for power, status in tried.items() if status == "accurate"]
        unmissed = [power for power, status in tried.items() if status != "inaccurate"]
        table.setdefault(name, {})[solver] = float(f"1e-{min(reached or unmissed or [_TIGHTEST])}")
        store(TOLERANCES, table)


def _each(
    trial: Trial, name: str, solvers: list[str], folder: Path, again: bool
) -> Iterator[tuple[str, Result]]:
    """Run each solver alone, unless its stored result will do."""
    row, tolerances = ROWS[name], json.loads(TOLERANCES.read_text()).get(name, {})
    for solver in solvers:
        results = stored(folder, name)
        tol = tolerances.get(solver, 10.0**-_FIRST_TRIED) if SOLVERS[solver].has_tolerance else None
        cap = _cap(row, solver, results)
        stamp = {"work": trial.fingerprint, "code": _code(solver), "calibrated": tol}
        old = results.get(solver, {"status": "failed"})
        unsettled = old["status"] == "failed" or (
            old["status"] == "capped" and old["cap"] < cap / _MARGIN
        )
        if again or unsettled or not stamp.items() <= old.items():
            # Another draw than the calibrated one may need a tighter tolerance.
            for tried in (tol, tol / 10, tol / 100) if tol and row.sized else (tol,):
                results[solver] = trial.run(*_entry(trial, row, solver, tried, cap)) | stamp
                if results[solver]["status"] != "inaccurate":
                    break
            store(folder / name / f"{solver}.json", results[solver])
        yield solver, results[solver]


def _settle(trial: Trial, row: Row, folder: Path, results: dict[str, Result]) -> None:
    """Time ours again in turns with the peers that matter, unless that is done or takes long."""
    fastest = fastest_peer(results)
    if fastest is None or results.get(OURS, {}).get("status") != "accurate":
        return
    limit = _CONTENDING * results[fastest]["seconds"]
    runs = {  # The seconds of one run.
        solver: result["seconds"] / trial.scale(result["subset"])
        for solver, result in results.items()
        if solver in (OURS, *row.every_peer) and result["status"] == "accurate"
    }
    solvers = [
        solver
        for solver, run in runs.items()
        if solver == OURS
        or results[solver]["seconds"] <= limit
        or (solver in row.targets and run < _TURNS_SECONDS / (FEWEST_TURNS + 1))
    ]
    count = int(_TURNS_SECONDS / sum(REST + max(runs[s], TURN_SECONDS) for s in solvers))
    if count < FEWEST_TURNS or all("turns" in results[solver] for solver in solvers):
        return
    entries = [_entry(trial, row, solver, results[solver]["tol"], _LONGEST) for solver in solvers]
    taken = trial.take_turns(entries, min(count, MOST_TURNS))
    for solver, turns in zip(solvers, taken, strict=True):
        figures = medians(turns) | {"turns": [turn["seconds"] for turn in turns]}
        store(folder / f"{solver}.json", results[solver] | figures)


def _entry(
    trial: Trial, row: Row, solver: str, tol: float | None, cap: float, once: bool = False
) -> tuple[Job, int | None]:
    """A solver's job, and on how many instances it runs."""
    known, subset = SOLVERS[solver], None if solver == OURS else row.subset
    own_cap = max(cap / trial.scale(subset), _SHORTEST)
    # Our own `prepare` only makes the inputs, and a told solver's iterates serve only once.
    kept = known.is_ours or (row.kept and not known.told)
    return Job(known.function, known.library, tol, kept, own_cap, once, known.told), subset


def _cap(row: Row, solver: str, results: dict[str, Result]) -> float:
    """Long enough to tell whether a peer is the fastest, and to judge a target that names it."""
    fastest = fastest_peer({k: v for k, v in results.items() if k != solver})
    if SOLVERS[solver].is_ours or solver == row.peers[0] or fastest is None:
        return _LONGEST
    target = row.targets.get(solver, 0) * results.get(OURS, {}).get("seconds", 0)
    return min(max(_MARGIN * max(results[fastest]["seconds"], target), row.patience), _LONGEST)


def _code(solver: str) -> str:
    """A digest of the source that a result depends on."""
    module = SOLVERS[solver].function.partition(":")[0]
    paths = [ROOT / f"{module.replace('.', '/')}.py", ROOT / "benchmarks/work.py"]
    paths += sorted((ROOT / "dcr_lightning").rglob("*.py")) if SOLVERS[solver].is_ours else []
    return digest(b"".join(path.read_bytes() for path in paths))
