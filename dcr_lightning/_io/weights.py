"""Choosing the column or the attribute that holds the weights of a graph."""

from collections.abc import Sequence

from dcr_lightning._io import formats, words
from dcr_lightning._io.names import positions
from dcr_lightning._io.source import Source, listed


def choose_weights(source: Source, names: Sequence[str], others: Sequence[str]) -> str | None:
    """The one of `names` that is picked or called a weight, or else the only one of `others`."""
    if source.column is not None:
        (found,) = positions([source.column], names)
        if found is None and source.column != "none":
            choices = listed([*names, "none"])
            raise source.error(f"there is no column of weights {source.column!r}; it has {choices}")
        return None if found is None else names[found]
    lengths = list(filter(words.is_length, names)) if source.dialect.lengths else []
    candidates = lengths or list(filter(words.is_weight, names)) or others
    if len(candidates) > 1:
        raise source.error(
            f"the weights could be in the columns {listed(candidates)}; name one 'weight', or pick "
            f"it, as in {source.naming(candidates[0])} or {source.naming('none')}"
            + "; if this is a matrix, say so (--kind adjacency)"
            * (len(candidates) > 2 and source.format in formats.TABLES)
        )
    if candidates and words.is_length(candidates[0]):
        warn_of_lengths(source, candidates[0], f"{candidates[0]!r} sounds like a length")
    return candidates[0] if candidates else None


def warn_of_lengths(source: Source, name: str, reason: str) -> None:
    if not source.dialect.lengths and source.column is None:
        source.warn(
            f"{reason}, but is read as a weight, so that far nodes are tied the most; turn lengths "
            f"into weights (--distance), or confirm it ({source.naming(name)}), or ignore it "
            f"({source.naming('none')})"
        )
