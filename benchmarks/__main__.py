"""Time the library beside its peers, and write a table and a figure.

Results are kept for each row and solver. A later run measures only what is missing, or what a
change to the work or to the source has put out of date. Delete the output folder to start afresh.
"""

import argparse
import sys
from pathlib import Path

from benchmarks import figure, report, runner
from benchmarks.rows import OURS, RANKS, ROWS, SOLVERS
from benchmarks.workloads import MissingData

_LOGGED = ("tol", "error", "gradient_error")


def main(argv: list[str] | None = None) -> int:
    """0, unless a solver failed to run or ours was not accurate."""
    args = _parser().parse_args(argv)
    notes, faults = [], 0
    for name in (name for name in args.only if name != RANKS):
        solvers = [OURS] if args.ours_only else args.solvers
        solvers = [solver for solver in (OURS, *ROWS[name].peers) if solver in solvers]
        if args.calibrate:
            outcomes = runner.calibrate(name, solvers, args.output)
        else:
            outcomes = runner.measure(name, solvers, args.output, again=args.ours_only)
        try:
            for solver, result in outcomes:
                figures = (f"{k} {result[k]:.0e}" for k in _LOGGED if result.get(k) is not None)
                print(f"{name}, {solver}: {report.timing(result)}", *figures, sep="; ", flush=True)
                faults += result["status"] != "accurate" if solver == OURS else "reason" in result
        except MissingData as error:
            notes.append(f"Skipped {name} ({ROWS[name].title}): {error}.")
            print(notes[-1])
    if RANKS in args.only and OURS in args.solvers and not args.calibrate:
        runner.measure_ranks(args.output, again=args.ours_only)
    ranks = runner.stored(args.output, RANKS).get(OURS, {})
    faults += RANKS in args.only and "reason" in ranks
    results = {name: found for name in ROWS if (found := runner.stored(args.output, name))}
    args.output.mkdir(parents=True, exist_ok=True)
    (args.output / "table.md").write_text(report.markdown(results, ranks, notes), encoding="utf-8")
    figure.draw(results, args.output / "speed.png")
    print(f"Wrote table.md and speed.png in {args.output}")
    return int(faults > 0)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    for flag, names, kind in [
        ("--only", [*ROWS, RANKS], "ROW"),
        ("--solvers", list(SOLVERS), "SOLVER"),
    ]:
        listed = f"run only these, of: {', '.join(names)}"
        parser.add_argument(
            flag, nargs="+", choices=names, default=names, metavar=kind, help=listed
        )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--ours-only", action="store_true", help="measure the library again, alone")
    mode.add_argument(
        "--calibrate",
        action="store_true",
        help="find each peer's loosest accurate tolerance, and keep it in tolerances.json",
    )
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"), metavar="FOLDER")
    return parser


if __name__ == "__main__":
    sys.exit(main())
