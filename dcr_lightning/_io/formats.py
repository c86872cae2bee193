"""Telling a file's format from its first bytes and its name."""

import re

_ARRAYS = {".mtx": "Matrix Market", ".npy": "NumPy", ".npz": "NumPy archive", ".mat": "MATLAB"}
_BY_SUFFIX = _ARRAYS | {
    ".xlsx": "workbook",
    ".xlsm": "workbook",
    ".parquet": "Parquet",
    ".graphml": "GraphML",
    ".xml": "GraphML",
    ".gexf": "GEXF",
    ".gml": "GML",
    ".adjlist": "adjacency list",
    ".gal": "GAL",
    ".gwt": "GWT",
}
# Groups are atomic, as `re` mismatches a possessive repeat of a group in early Python 3.11.
_BY_START = {
    "Matrix Market": rb"(?i)%%matrixmarket",
    "Parquet": rb"PAR1\x15",
    "GEXF": rb"(?s)\s*<.*<gexf\b",
    "GraphML": rb"(?s)\s*<.*<graphml\b",
    "GML": rb"(?>(?:\s*+(?:#|Creator|Version).*+)*)\s*+graph\s*\[\s",
    "Pajek": rb"(?i)(?>(?:\s*+%.*+)*)\s*+\*(?:vertices\s+\d|network\b)",
    "networkx edge list": rb"(?>(?:\s*+#.*+)*)\s*+[^\n{\"]+[ \t,;]\{(?:'\w.*)?\}\r?(?:\n|\Z)",
}
_PROFILES = {"HDF5": rb"\x89HDF", "ENVI": rb"ENVI\s*\n", "TIFF": rb"II[*+]\0|MM\0[*+]"}

ARRAYS = frozenset(_ARRAYS.values())
TABLES = frozenset({"text", "workbook", "Parquet"})
READ = (
    "delimited text, .xlsx, .parquet, .mtx, .npy, .npz and .mat, and for graphs also GraphML, "
    "GEXF, GML, Pajek, GAL, GWT and networkx's lists"
)

_FOREIGN_STARTS = {
    "JSON": rb'\s*(?:\{\s*"[^"\n]*"\s*:|\[\s*[\[{])',
    "Graphviz DOT": rb"\s*(?:strict\s+)?(?:di)?graph\b[^\n,;]*\{",
    "XML or HTML": rb"(?i)\s*<(?:\?xml|!doctype|html|table)\b",
    "DIMACS": rb"(?>(?:c\b.*+\s++)*)p\s+[a-z]+\s+\d+\s+\d+\s+[acen]\s",
    "UCINET DL": rb"(?i)dl[\s,]+n\s*=",
    "TNTP": rb"<NUMBER OF ",
    "HDF5": rb"\x89HDF",
    "zip": rb"PK\x03\x04",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    "Arrow": rb"ARROW1\0",
    "Excel 97": rb"\xd0\xcf\x11\xe0",
}
_FOREIGN_SUFFIXES = re.compile(
    r"\.(geojson|ya?ml|ods|pkl|g?pickle|pth?|rds|rda(ta)?|shp|dbf|gpkg|nc|metis|[gs]6|lgl|sif|pdf)"
)


def identify(start: bytes, suffix: str, profiles: bool = False) -> str:
    """The name of a format. Delimited "text" goes by many suffixes, so it is what remains."""
    start = start.removeprefix(b"\xef\xbb\xbf")
    marks = _BY_START | _PROFILES if profiles else _BY_START
    known = next((name for name, mark in marks.items() if re.match(mark, start)), None)
    if known := known or _BY_SUFFIX.get(suffix):
        return known
    foreign = next((name for name, mark in _FOREIGN_STARTS.items() if re.match(mark, start)), None)
    if foreign or _FOREIGN_SUFFIXES.fullmatch(suffix):
        raise ValueError(f"the format {foreign or suffix} is not read; those that are read: {READ}")
    return "text"
