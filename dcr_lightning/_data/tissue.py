"""From the files of ``dcr unmix`` to E, Y and the weights."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from dcr_lightning._io import Dialect, FilePath
from dcr_lightning._io.cell_types import read_types
from dcr_lightning._io.counts import read_profiles, stored
from dcr_lightning._io.genes import pair_genes
from dcr_lightning._io.names import folded, require_distinct
from dcr_lightning._io.profiles import Profiles
from dcr_lightning._io.source import FileError, Source, listed


class Tissue:
    """Observations `Y` (spots, genes) and signatures `E` (genes, `types`), on their shared genes.

    The `reference` has a profile for each type, or if `of_cells` for each cell, whose `labels` are
    a column or a file. `spots` are their names, if they have any, and `image` the height and the
    width of a cube. `account` says for each file how it was read.
    """

    def __init__(
        self,
        observations: FilePath,
        reference: FilePath,
        *,
        of_cells: bool,
        labels: str | None,
        dialect: Dialect,
        reference_header: bool | None,
    ) -> None:
        plain = Dialect(reference_header, dialect.encoding, dialect.decimal)
        known = read_profiles(reference, plain, remark=labels)
        if known.values.ndim != 2:
            raise known.source.error("this is a cube; give a profile for each type or cell")
        expected = [name for axis in known.names for name in next(iter(axis.values()), ())]
        data = read_profiles(observations, dialect, expected)
        pairing = pair_genes(data, known)
        (ours, theirs), (axis, other) = pairing.places, pairing.axes

        self.path, self.places = data.source.path, data.places if axis == 1 else None
        self.image: tuple[int, ...] | None = None
        self.namings = data.names[1 - axis] if data.values.ndim == 2 else {}
        self.spot_header = next(iter(self.namings), "")
        self.spots = self.namings.get(self.spot_header)
        self.Y: Any = _by_rows(data.values, axis)
        if data.values.ndim == 3:
            self.image = tuple(np.delete(data.values.shape, axis).tolist())
        self.account = [_line(data, axis, "spot" if self.image is None else "pixel")]
        if len(ours) < self.Y.shape[1]:
            self.Y = self.Y[:, ours]
        numbers = stored(self.Y)
        whole = ((numbers >= 0) & (numbers == numbers.round()) | np.isnan(numbers)).all()
        self._counts = whole and not self.image and bool(data.names[axis] or issparse(data.values))
        if numbers.dtype.kind == "f":  # The result has the precision of Y, or that of float64.
            compact = whole and numbers.max(initial=0) < 2**31
            self.Y = self.Y.astype(np.int32 if compact else np.float64, copy=False)
        line = _line(known, other, "cell" if of_cells else "type")
        profiles = _by_rows(known.values, other)[:, theirs]
        if np.isnan(stored(profiles)).any():
            raise known.source.error("a value is missing; write 0 for a zero")
        if of_cells:
            cells, how = read_types(known, 1 - other, labels)
            self.types, profiles = _means(known.source, cells, profiles)
            line += f"; {how}"
        else:
            counter = [str(at + 1) for at in range(profiles.shape[0])]
            self.types = list(next(iter(known.names[1 - other].values()), counter))
            require_distinct(reference, self.types)
        self.E = (profiles.toarray() if issparse(profiles) else profiles).T.astype(np.float64)
        self.account.append(f"{line}; {len(ours):,} genes or bands {pairing.how}")
        if blank := [name for name, own in zip(self.types, self.E.T, strict=True) if not own.any()]:
            known.source.warn(f"these types are 0 in all the shared genes: {listed(blank)}")
        if len(ours) < len(self.types):
            known.source.warn(
                f"it has {len(self.types)} types but only {len(ours)} shared genes or bands, so "
                "the proportions may not be unique"
            )

    def weights(self, rule: str | None) -> tuple[np.ndarray | None, str]:
        """The weights of `unmix`, and a description. With no `rule`, counts of genes get "mean"."""
        numbers = stored(self.Y)
        gaps = np.isnan(numbers)
        rule = rule or ("mean" if self._counts else "none")
        if not gaps.any():
            seen, weights = None, None
        else:
            self.Y = self.Y.toarray() if issparse(self.Y) else self.Y
            seen = ~np.isnan(self.Y)
            if not (bands := seen.any(0)).any():
                raise FileError(f"{self.path}: every value is missing")
            self.Y, self.E, seen = np.nan_to_num(self.Y[:, bands]), self.E[bands], seen[:, bands]
            weights = (seen[:, :1] if (seen == seen[:, :1]).all() else seen).astype(float)
        remark = f"; {gaps.sum():,} values are missing" * (seen is not None)
        if rule == "none":
            return weights, f"equal{remark}"
        if (numbers < 0).any():
            raise FileError(f"{self.path}: --weights mean is for counts, but a value is negative")
        totals = np.ones(self.Y.shape[0]) @ self.Y
        spots = self.Y.shape[0] if seen is None else seen.sum(0)
        inverse = np.divide(spots, totals, out=np.zeros(len(totals)), where=totals > 0)
        weights = inverse if weights is None else weights * inverse
        return weights, f"1 / each gene's mean count{remark}"


def _by_rows(values: Any, axis: int) -> Any:
    """With the genes, which run along `axis`, as the columns."""
    if issparse(values):
        return csr_array(values if axis else values.T)
    return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])


def _line(profiles: Profiles, axis: int, noun: str) -> str:
    shape = profiles.values.shape
    others = " × ".join(f"{size:,}" for size in np.delete(shape, axis))
    layout = f"a {'row' if axis else 'column'} for each of {others} {noun}s"
    if len(shape) == 3:
        layout = f"a cube of {others} {noun}s, bands {'last' if axis else 'first'}"
    parts = [*profiles.account, f"{layout}, with {shape[axis]:,} genes or bands"]
    return f"{profiles.source.path}: {'; '.join(parts)}"


def _spelling(name: str) -> str:
    return folded(name).rstrip(".")


def _means(source: Source, cells: Sequence[str], profiles: Any) -> tuple[list[str], Any]:
    """The types in order, and the mean profile of each."""
    types = sorted(set(cells) - {""}, key=lambda n: (len(n) * n.isdecimal(), n.casefold(), n))
    if not types:
        raise source.error("no cell has a type")
    spellings = Counter(map(_spelling, types))
    if alike := [repr(name) for name in types if spellings[_spelling(name)] > 1]:
        source.warn(f"these are read as different types: {listed(alike)}; if they are one, rename")
    if len(types) == len(cells) > 1:
        source.warn("no two cells have the same type; is that the right column (--labels)?")
    place = {name: at for at, name in enumerate(types)}
    members = np.array([(place[name], at) for at, name in enumerate(cells) if name]).T
    if lacking := len(cells) - members.shape[1]:
        source.warn(f"{lacking:,} of {len(cells):,} cells have no type, and are left out")
    shares = 1 / np.bincount(members[0])[members[0]]
    return types, csr_array((shares, members), (len(types), len(cells))) @ profiles
