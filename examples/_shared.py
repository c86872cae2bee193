"""What the examples have in common: options, reading arrays, and printing and saving results."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

ARRAY = ".npy, or .csv with no header"


def parser_for(script: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    figure = Path("results", Path(script).stem + ".png")
    parser.add_argument("--figure", type=Path, default=figure, help=f"by default {figure}")
    parser.add_argument("--seed", type=int, default=0)
    return parser


def own_files(parser: argparse.ArgumentParser, args: argparse.Namespace, *names: str) -> bool:
    """Whether these options, which only make sense together, were given."""
    given = [getattr(args, name) is not None for name in names]
    if any(given) and not all(given):
        parser.error(f"give {' and '.join(f'--{name}' for name in names)} together")
    return all(given)


def read_array(path: Path) -> np.ndarray:
    if path.suffix == ".npy":
        return np.load(path).astype(float)
    return np.loadtxt(path, delimiter=",", ndmin=2)


def add_sample_options(parser: argparse.ArgumentParser, samples: int | None = None) -> None:
    parser.add_argument(
        "--data", type=Path, help=f"a row for each sample, with its class last ({ARRAY})"
    )
    parser.add_argument("--samples", type=int, default=samples, help="use this many, at random")


def read_samples(args: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """Shuffled points (n, d) and their classes 0, 1, …: from --data, or handwritten digits."""
    table = read_array(args.data) if args.data else np.column_stack(load_digits(return_X_y=True))
    table = np.random.default_rng(args.seed).permutation(table)[: args.samples]
    points, classes = table[:, :-1], np.unique(table[:, -1], return_inverse=True)[1]
    return points / np.abs(points).max(), classes


def first_of_each(classes: np.ndarray, count: int) -> np.ndarray:
    """A mask of the first `count` samples of each class."""
    return pd.Series(classes).groupby(classes).cumcount().to_numpy() < count


def report(rows: dict[str, dict[str, float]], figure: Figure, path: Path) -> pd.DataFrame:
    """Print the results, a row for each method, and save the figure."""
    table = pd.DataFrame(list(rows.values()), index=list(rows))
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")
    return table
