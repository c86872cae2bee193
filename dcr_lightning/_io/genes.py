"""Which axis of two files runs over the genes or bands, and which of those they share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from dcr_lightning._io.matching import enough_match
from dcr_lightning._io.names import is_counter, positions
from dcr_lightning._io.profiles import Namings, Profiles
from dcr_lightning._io.source import listed


@dataclass(frozen=True, eq=False)
class Pairing:
    """For the observations and then the reference: the `axes` of genes, and the shared `places`."""

    axes: tuple[int, int]
    places: tuple[np.ndarray, np.ndarray]
    how: str


def pair_genes(data: Profiles, reference: Profiles) -> Pairing:
    """By name, where both have names. Otherwise by position, where only one way fits."""
    ways = list(product(_axes(data), _axes(reference)))
    best: tuple[int, Pairing, Sequence[Sequence[str]]] | None = None
    for axes in ways:
        namings = _telling(data, axes[0]).items(), _telling(reference, axes[1]).items()
        for (title, ours), (other, theirs) in product(*namings):
            places = shared(ours, theirs)
            count = len(places[0])
            if enough_match(count, len(ours), len(theirs)) and count > (best or [0])[0]:
                titles = " and ".join(repr(own) for own in dict.fromkeys([title, other]) if own)
                how = f"matched by name{f' ({titles})' * bool(titles)}"
                best = count, Pairing(axes, places, how), (ours, theirs)
    if best is None:
        return _by_position(data, reference, ways)
    for profiles, names in zip((data, reference), best[2], strict=True):
        if repeats := [name for name, times in Counter(names).items() if times > 1 and name]:
            profiles.source.warn(f"genes whose name repeats are left out: {listed(repeats)}")
    return best[1]


def shared(ours: Sequence[str], theirs: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The places in each list of the names that both have, and have once."""
    single = []
    for names in ours, theirs:
        counts = Counter(names)
        single.append([at for at, name in enumerate(names) if name and counts[name] == 1])
    found = positions([ours[at] for at in single[0]], [theirs[at] for at in single[1]])
    pairs = [(at, single[1][to]) for at, to in zip(single[0], found, strict=True) if to is not None]
    first, second = np.array(pairs, np.int64).reshape(-1, 2).T
    return first, second


def _axes(profiles: Profiles) -> list[int]:
    last, transpose = profiles.values.ndim - 1, profiles.source.dialect.transpose
    if profiles.gene_axis is None:
        return [last, 0] if transpose is None else [0 if transpose else last]
    if transpose is not None and transpose != (profiles.gene_axis == 0):
        flag = "--transpose" if transpose else "--no-transpose"
        raise profiles.source.error(f"it says itself where its genes or bands run; drop {flag}")
    return [profiles.gene_axis]


def _telling(profiles: Profiles, axis: int) -> Namings:
    """Numbers that count the rows or columns, as pandas and R write them, name nothing."""
    namings = profiles.names[axis] if profiles.values.ndim == 2 else {}
    return {
        title: names
        for title, names in namings.items()
        if not is_counter([name.removeprefix("V") for name in names])
    }


def _by_position(data: Profiles, reference: Profiles, ways: list[tuple[int, int]]) -> Pairing:
    source, other = data.source, reference.source.path
    shapes = data.values.shape, reference.values.shape
    unnamed = [
        axes for axes in ways if not (_telling(data, axes[0]) and _telling(reference, axes[1]))
    ]
    fitting = [axes for axes in unnamed if shapes[0][axes[0]] == shapes[1][axes[1]]]
    clash = any(shapes[0][a] == shapes[1][b] for a, b in set(ways) - set(unnamed))
    if clash or (not fitting and len(unnamed) < len(ways)):
        seen = [
            " and ".join(
                listed([*names[:3], "…"])
                for axis in _axes(own)
                for names in _telling(own, axis).values()
            )
            for own in (data, reference)
        ]
        raise source.error(
            f"too few of its names are among those of {other}: it has {seen[0]}, and that has "
            f"{seen[1]}; give the genes the same names in both"
        )
    sizes = [" × ".join(map(str, shape)) for shape in shapes]
    if not fitting:
        raise source.error(
            f"it is {sizes[0]} and {other} is {sizes[1]}, with no names to match them by; name the "
            "genes in both, or give both the same genes or bands in the same order"
        )
    if len({axes[0] for axes in fitting}) > 1:
        raise source.error(
            f"it is {sizes[0]}, so the genes or bands could be its first axis or its last; say "
            "which (--transpose for the first, or --no-transpose)"
        )
    if len(fitting) > 1:
        reference.source.warn("it is square, and its rows are read as the genes or bands")
    axes = fitting[-1]
    places = np.arange(shapes[0][axes[0]])
    return Pairing(axes, (places, places), "matched by position")
