"""``dcr reproduce``: the paper's tables and figures, measured again."""

import argparse
import math
from pathlib import Path

_PARTS = "table", "ablation", "preconditioner", "findings", "illustrations"
_QUICK_SIZES = 50, 100, 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="where to write; what it already holds is not measured again (default: results)",
    )
    parser.add_argument("--quick", action="store_true", help="stop the table at n = 200")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="parts to run")
    parser.add_argument(
        "--minutes", type=float, default=math.inf, help="begin no measurement after so long"
    )
    parser.add_argument(
        "--page",
        type=Path,
        metavar="FILE",
        help="a Markdown page whose tables to replace, each after its line <!-- name -->",
    )


def run(args: argparse.Namespace) -> int:
    if not args.minutes >= 0:
        raise ValueError(f"--minutes must be nonnegative, not {args.minutes}")
    if args.page and not args.page.is_file():
        raise ValueError(f"--page must name a Markdown file, and {args.page} is not one")
    args.output.mkdir(parents=True, exist_ok=True)

    from dcr_lightning._experiments import published, tables
    from dcr_lightning._experiments.plan import Plan
    from dcr_lightning._experiments.store import write_text

    plan = Plan(args.output, _QUICK_SIZES if args.quick else published.SIZES, args.only)
    if remaining := plan.measure(60 * args.minutes):
        print(f"{remaining} measurements remain; run the command again to go on")
        return 3
    markdown = plan.write()
    for name, table in markdown.items():
        print(f"## {name}\n\n{table}")
    if args.page:
        write_text(args.page, tables.inserted(args.page.read_text(encoding="utf-8"), markdown))
    print(f"Results are in {args.output}")
    return 0
