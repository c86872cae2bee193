"""Run the solvers of a row, keeping each result so that a later run resumes."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import ranks
from benchmarks.floor import bandwidth_floor
from benchmarks.rows import OURS, RANKS, ROWS, SOLVERS, Row
from benchmarks.trial import ROOT, Result, Trial, digest
from benchmarks.worker import LONG_RUN, Job, medians
from dcr_lightning._io.atomic import atomic_path

TOLERANCES = Path(__file__).with_name("tolerances.json")
TURNS = 15
_CONTENDING = 2.0  # A peer within this factor of the fastest may be the fastest.
_LONGEST = 300.0
_MARGIN = 1.05  # A cap is this far beyond the time that settles a comparison.
_LOOSEST, _FIRST_TRIED, _TIGHTEST = 1, 7, 15  # Tolerances, as negative powers of ten.


def stored(folder: Path, row: str) -> dict[str, Result]:
    """The results of a row so far, by solver."""
    return {path.stem: json.loads(path.read_text()) for path in (folder / row).glob("*.json")}


def store(path: Path, value: Any) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(value, indent=2, sort_keys=True) + "\n")


def fastest_peer(results: dict[str, Result]) -> str | None:
    """The peer that reached the accuracy soonest, if any did."""
    peers = [k for k, v in results.items() if k in SOLVERS and v["status"] == "accurate"]
    return min(set(peers) - {OURS}, key=lambda peer: results[peer]["seconds"], default=None)


def measure(
    name: str, solvers: list[str], folder: Path, again: bool = False
) -> Iterator[tuple[str, Result]]:
    """Measure those of `solvers` whose stored result is missing or out of date, or all `again`."""
    row = ROWS[name]
    trial = Trial(row.build(), folder / name)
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
    if row.floor and "floor" not in stored(folder, name):
        floor = bandwidth_floor(trial.work, trial.truth().x[0])
        store(folder / name / "floor.json", floor | {"work": trial.fingerprint})


def measure_ranks(folder: Path, again: bool = False) -> None:
    """Time training on one rank and on two, unless that is stored for this source."""
    code = _code(OURS) + digest(Path(ranks.__file__).read_bytes())
    if again or stored(folder, RANKS).get(OURS, {}).get("code") != code:
        try:
            result = {"optimizers": ranks.measure(), "code": code}
        except RuntimeError as error:
            result = {"status": "failed", "reason": str(error).strip().splitlines()[-1]}
        store(folder / RANKS / f"{OURS}.json", result)


def calibrate(name: str, solvers: list[str], folder: Path) -> Iterator[tuple[str, Result]]:
    """Walk each peer's tolerance, by powers of ten, to the loosest that reaches the accuracy.

    If none does, it is left at the first one that runs into the cap, or at the tightest.
    """
    row = ROWS[name]
    trial, results = Trial(row.build(), folder / name), stored(folder, name)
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
        stamp = {"work": trial.fingerprint, "code": _code(solver), "tol": tol}
        old = results.get(solver, {"status": "failed"})
        unsettled = old["status"] == "failed" or (
            old["status"] == "capped" and old["cap"] < cap / _MARGIN
        )
        if again or unsettled or not stamp.items() <= old.items():
            results[solver] = trial.run(*_entry(trial, row, solver, tol, cap)) | stamp
            store(folder / name / f"{solver}.json", results[solver])
        yield solver, results[solver]


def _settle(trial: Trial, row: Row, folder: Path, results: dict[str, Result]) -> None:
    """Time ours and the peers that may be the fastest again, in turns, unless that is done."""
    fastest = fastest_peer(results)
    if fastest is None or results.get(OURS, {}).get("status") != "accurate":
        return
    limit = _CONTENDING * results[fastest]["seconds"]
    accurate = (peer for peer in row.peers if results.get(peer, {}).get("status") == "accurate")
    solvers = [OURS, *(peer for peer in accurate if results[peer]["seconds"] <= limit)]
    too_slow = limit / trial.scale(row.subset) > LONG_RUN
    if too_slow or all("turns" in results[solver] for solver in solvers):
        return
    entries = [_entry(trial, row, solver, results[solver]["tol"], _LONGEST) for solver in solvers]
    for solver, turns in zip(solvers, trial.take_turns(entries, TURNS), strict=True):
        figures = medians(turns) | {"turns": [turn["seconds"] for turn in turns]}
        store(folder / f"{solver}.json", results[solver] | figures)


def _entry(
    trial: Trial, row: Row, solver: str, tol: float | None, cap: float, once: bool = False
) -> tuple[Job, int | None]:
    """A solver's job, and on how many instances it runs."""
    known, subset = SOLVERS[solver], None if solver == OURS else row.subset
    own_cap = max(cap / trial.scale(subset), LONG_RUN)
    kept = row.kept or solver == OURS  # Our own `prepare` only makes the inputs.
    return Job(known.function, known.library, tol, kept, own_cap, once), subset


def _cap(row: Row, solver: str, results: dict[str, Result]) -> float:
    """Long enough to tell whether a peer is the fastest, and to judge a target that names it."""
    fastest = fastest_peer({k: v for k, v in results.items() if k != solver})
    if solver == OURS or fastest is None:
        return _LONGEST
    target = row.targets.get(solver, 0) * results.get(OURS, {}).get("seconds", 0)
    return min(max(_MARGIN * max(results[fastest]["seconds"], target), row.patience), _LONGEST)


def _code(solver: str) -> str:
    """A digest of the source that a result depends on."""
    module = SOLVERS[solver].function.partition(":")[0]
    paths = [ROOT / f"{module.replace('.', '/')}.py", ROOT / "benchmarks/work.py"]
    paths += sorted((ROOT / "dcr_lightning").rglob("*.py")) if solver == OURS else []
    return digest(b"".join(path.read_bytes() for path in paths))
