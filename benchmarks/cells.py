"""Stored results as the cells of a table."""

import operator
import statistics

from benchmarks.trial import Result

Results = dict[str, dict[str, Result]]
"""By row, then by solver."""
MISSED = "**missed**"


def duration(seconds: float) -> str:
    return f"{significant(seconds)} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def significant(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def times(ratio: float) -> str:
    return f"{significant(ratio)}×"


def megabytes(count: float) -> str:
    return f"{count / 1e6:,.0f} MB"


def timing(result: Result | None) -> str:
    """A solver's time, or why it has none."""
    if result is None:
        return "not run"
    if result["status"] == "failed":
        return f"failed: {result['reason']}".replace("|", "/")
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
        return "", MISSED
    if not (ours and peer and peer["status"] in ("accurate", "capped")):
        return "", "not judged"
    capped = peer["status"] == "capped"
    ratio = peer["cap" if capped else "seconds"] / ours["seconds"]
    text = "> " * capped + times(ratio)
    if ratio >= target:
        return text, "met" if complete else "not judged"
    return text, "not judged" if capped else MISSED


def spread(ours: Result | None, peer: Result | None) -> str:
    """The middle half of the turns' speed-ups."""
    if not (ours and peer and "turns" in ours and "turns" in peer):
        return ""
    ratios = map(operator.truediv, peer["turns"], ours["turns"])
    low, _, high = statistics.quantiles(ratios, method="inclusive")
    return f"{low:.3g} to {high:.3g}"
