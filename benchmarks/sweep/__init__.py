"""Seeded problems like those that people bring, with x judged by answers that owe us nothing."""

import warnings
from functools import partial

import numpy as np

from benchmarks.sweep import alone, awkward, batches, few_rows, large, positive, small, wide
from benchmarks.sweep.verdict import Verdict

_FAMILIES = [large.judge] + [awkward.judge] * 4 + [small.judge] * 45
_FAMILIES += [positive.judge] + [small.judge] * 21 + [partial(small.judge, pruned=True)] * 5
_FAMILIES += [few_rows.judge] + [alone.judge] * 3 + [small.judge] * 6
_FAMILIES += [batches.judge] + [small.judge] * 8
_FAMILIES += [wide.judge] + [small.judge] * 4


def judge(seed: int) -> Verdict:
    with warnings.catch_warnings(), np.errstate(under="ignore"):
        warnings.filterwarnings("ignore", "no observation reaches")
        return _FAMILIES[seed % len(_FAMILIES)](seed)
