"""Time the library beside its peers, and write the tables and a figure.

Results are kept for each row and solver. A later run measures only what is missing, or what a
change to the work or to the source has put out of date. Delete the output folder to start afresh.
"""

import argparse
import math
import sys
from pathlib import Path

from benchmarks import cells, report, runner
from benchmarks.rows import CASES, FIELD, ROWS, SYNTHETIC, TERMS
from benchmarks.solvers import OURS, SOLVERS
from benchmarks.workloads import MissingData

_ALONE = (runner.START, runner.RANKS)
_SETS = {"field": FIELD, "terms": TERMS, "cases": CASES, "synthetic": SYNTHETIC}
_LOGGED = ("tol", "error", "gradient_error")


def main(argv: list[str] | None = None) -> int:
    """0, unless a solver failed to run or ours was not accurate."""
    parser = _parser()
    args = parser.parse_args(argv)
    redrawn = (args.size, args.seed) != (1, 0)
    if not (0 < args.size < math.inf and args.seed >= 0):
        parser.error("--size must be positive, and --seed must not be negative")
    if redrawn and args.publish:
        parser.error("the manual shows size 1 and seed 0")
    if args.publish:
        try:
            print(*report.publish(args.output), f"Rewrote {report.MANUAL}", sep="\n")
        except ValueError as error:
            parser.error(str(error))
        return 0
    sized = redrawn or args.growth
    asked = args.only or (["field"] if sized else [*ROWS, runner.START])
    names = list(dict.fromkeys(name for word in asked for name in _SETS.get(word, [word])))
    if sized and (fixed := [name for name in names if name not in FIELD | TERMS]):
        parser.error(f"only the field rows have a size and a seed, and not {', '.join(fixed)}")
    folder = runner.redrawn(args.output, args.size, args.seed) if redrawn else args.output
    notes, faults = [], 0
    for name in names:
        try:
            faults += (_alone if args.growth or name in _ALONE else _row)(name, folder, args)
        except (MissingData, ArithmeticError) as error:
            notes.append(f"Skipped {name}: {error}.")
            print(notes[-1])
            faults += isinstance(error, ArithmeticError)
    report.write(folder, notes)
    print(f"Wrote targets.md, users.md and speed.png in {folder}")
    return int(faults > 0)


def _row(name: str, folder: Path, args: argparse.Namespace) -> int:
    """Measure a row, and count its faults."""
    row, faults = ROWS[name], 0
    usual = (OURS, *(row.every_peer if args.every_peer else row.peers))
    asked = [OURS] if args.ours_only else args.solvers or usual
    solvers = [solver for solver in (OURS, *row.every_peer) if solver in asked]
    work = row.work(args.size, args.seed)
    if args.calibrate:
        outcomes = runner.calibrate(name, work, solvers, folder)
    else:
        outcomes = runner.measure(name, work, solvers, folder, again=args.ours_only)
    for solver, result in outcomes:
        figures = (f"{k} {result[k]:.0e}" for k in _LOGGED if result.get(k) is not None)
        print(f"{name}, {solver}: {cells.timing(result)}", *figures, sep="; ", flush=True)
        faults += result["status"] != "accurate" if solver == OURS else "reason" in result
    return faults


def _alone(name: str, folder: Path, args: argparse.Namespace) -> int:
    """Measure what has no peers, and count its faults."""
    if args.calibrate or OURS not in (args.solvers or [OURS]):
        return 0
    if args.growth:
        sizes = (args.size, runner.GROWN * args.size)
        result = runner.measure_growth(name, args.seed, folder, sizes)
    else:
        result = runner.measure_alone(name, folder, again=args.ours_only)
    print(f"{name}: {cells.timing(result) if 'reason' in result else 'measured'}", flush=True)
    return "reason" in result


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    for flag, names, kind, usual in [
        ("--only", [*_SETS, *ROWS, *_ALONE], "ROW", "all but ranks, which takes minutes"),
        ("--solvers", list(SOLVERS), "SOLVER", "those that may be the fastest"),
    ]:
        listed = f"run only these, of: {', '.join(names)}; by default {usual}"
        parser.add_argument(flag, nargs="+", choices=names, metavar=kind, help=listed)
    parser.add_argument("--every-peer", action="store_true", help="run the slow peers too")
    parser.add_argument("--size", type=float, default=1.0, help="scale the field rows by this")
    parser.add_argument("--seed", type=int, default=0, help="draw the field rows from this")
    mode = parser.add_mutually_exclusive_group()
    for flag, effect in {
        "--ours-only": "measure the library again, alone",
        "--calibrate": "find each peer's loosest accurate tolerance, for tolerances.json",
        "--growth": f"time the library on the field rows at 1 and {runner.GROWN:g} times the size",
        "--publish": "measure nothing, and put the stored results in docs/benchmarks.md",
    }.items():
        mode.add_argument(flag, action="store_true", help=effect)
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"), metavar="FOLDER")
    return parser


if __name__ == "__main__":
    sys.exit(main())
