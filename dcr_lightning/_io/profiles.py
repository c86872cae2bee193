"""What ``dcr unmix`` reads: a number for each spot, cell or type, and each gene or band."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from dcr_lightning._io.arrays import Matrix
from dcr_lightning._io.points import Points
from dcr_lightning._io.source import Source

Namings = Mapping[str, Sequence[str]]
"""The ways in which a file names the entries of an axis, by title. The usual one comes first."""


@dataclass(frozen=True, eq=False)
class Profiles:
    """`values` as the file has them: a matrix, dense or sparse, or a cube. NaN is missing."""

    source: Source
    values: Matrix
    account: list[str]
    names: tuple[Namings, Namings] = ({}, {})
    """Of the rows and of the columns."""
    gene_axis: int | None = None
    """Where the genes or bands run, if the format says so."""
    places: Points | None = None
    """Of the rows."""
    remarks: Mapping[str, Callable[[], Sequence[str]]] = field(default_factory=dict)
    """Columns of text about the rows, by title, to be read on demand. A gap is ""."""
