"""python -m benchmarks.sweep [COUNT [FIRST_SEED]]"""

import sys
from collections import Counter

from tqdm import trange

from benchmarks.sweep import judge


def main(count: int = 2000, first: int = 0) -> int:
    methods, outcomes, largest = Counter[str](), Counter[str](), 0.0
    for verdict in map(judge, trange(first, first + count, disable=None)):
        if not verdict.converged:
            outcome = f"Refused: {verdict.refusal}"
        elif verdict.error is None:
            outcome = "The inputs leave x open, and the objective is right"
        else:
            outcome, largest = "x is right", max(largest, verdict.error)
        if not verdict.right:
            print(verdict, flush=True)
        outcomes["Wrong" if verdict.converged and not verdict.right else outcome] += 1
        methods.update(verdict.method.split("+"))
    for title, counts in ("Method", methods), ("Outcome", outcomes):
        print(f"\n| {title} | Problems |\n| --- | --- |")
        print(*(f"| {name} | {times:,} |" for name, times in counts.most_common()), sep="\n")
    print(f"\nThe largest error of an x that the inputs fix is {largest:.1e}.")
    return int("Wrong" in outcomes)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
