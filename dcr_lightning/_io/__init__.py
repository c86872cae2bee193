"""Reading and writing users' files. Nothing here imports torch."""

from dcr_lightning._io.graphs import Kind, read_graph
from dcr_lightning._io.listing import Listing
from dcr_lightning._io.source import Dialect, FilePath
from dcr_lightning._io.tables import Table, iter_table, read_matrix, read_table
from dcr_lightning._io.writer import TableWriter, write_table

__all__ = [
    "Dialect",
    "FilePath",
    "Kind",
    "Listing",
    "Table",
    "TableWriter",
    "iter_table",
    "read_graph",
    "read_matrix",
    "read_table",
    "write_table",
]
