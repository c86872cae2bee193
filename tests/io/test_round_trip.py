"""Random graphs and tables through other tools' default writers: the same problem, or a message."""

import csv
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from dcr_lightning._data.files import ProblemFiles

DRAWS = 6


def r_table(table, path, row_names=True, **options):
    """As R's write.table: rows count from 1, text is quoted, and 2.0 is 2."""
    columns = [
        f"V{name + 1}" if table.columns.equals(pd.RangeIndex(table.shape[1])) else name
        for name in table
    ]
    index = table.index + 1 if isinstance(table.index, pd.RangeIndex) else table.index

    def cell(value):
        return (
            f'"{value}"' if isinstance(value, str) else "NA" if pd.isna(value) else f"{value:.15g}"
        )

    rows = [[""] * (row_names and "delimiter" in options) + list(map(str, columns))]
    rows += [
        [str(name)] * row_names + list(row)
        for name, row in zip(index, table.itertuples(False), strict=True)
    ]
    path.write_text(
        "".join(options.get("delimiter", " ").join(map(cell, row)) + "\n" for row in rows)
    )


FRAME_WRITERS = {
    "pandas.csv": lambda table, path: table.to_csv(path),
    "no_index.csv": lambda table, path: table.to_csv(path, index=False),
    "quoted.csv": lambda table, path: table.to_csv(path, quoting=csv.QUOTE_NONNUMERIC),
    "pandas.parquet": lambda table, path: table.to_parquet(path),
    "r_table.txt": r_table,
    "r.csv": lambda table, path: r_table(table, path, delimiter=","),
    "r_no_index.csv": lambda table, path: r_table(table, path, False, delimiter=","),
}
ARRAY_WRITERS = {
    "numpy.txt": lambda array, path: np.savetxt(path, array),
    "numpy.npy": lambda array, path: np.save(path, array),
    "scipy.mat": lambda array, path: scipy.io.savemat(path, {"M": array}),
}


def edge_frame(G, named=True):
    table = nx.to_pandas_edgelist(G)
    return table if named else table.set_axis(range(table.shape[1]), axis=1)


def through(shape, writers):
    return {
        f"{shape.__name__}-{name}": lambda data, path, write=write: write(shape(data), path)
        for name, write in writers.items()
    }


def unnamed_edge_frame(G):
    return edge_frame(G, named=False)


def edge_array(G):
    return edge_frame(G).to_numpy(float)


GRAPH_WRITERS = {
    **through(edge_frame, FRAME_WRITERS),
    **through(unnamed_edge_frame, FRAME_WRITERS),
    **through(nx.to_pandas_adjacency, FRAME_WRITERS),
    "networkx.edgelist": nx.write_edgelist,
    "networkx.txt": nx.write_weighted_edgelist,
    "networkx.gml": nx.write_gml,
    "networkx.gexf": nx.write_gexf,
    "networkx.graphml": nx.write_graphml,
    "networkx.net": nx.write_pajek,
}
NUMBERED_GRAPH_WRITERS = {
    **through(edge_array, ARRAY_WRITERS),
    **through(nx.to_numpy_array, ARRAY_WRITERS),
    "scipy.npz": lambda G, path: scipy.sparse.save_npz(path, nx.to_scipy_sparse_array(G)),
    "scipy.mtx": lambda G, path: scipy.io.mmwrite(path, nx.to_scipy_sparse_array(G)),
}


def wide(table):
    return table


def transposed(table):
    return table.T


def long(table):
    return table.rename_axis("time").reset_index().melt("time", var_name="node")


def series(table):
    return table.iloc[0].rename(None).to_frame()


def array(table):
    return table.to_numpy()


TABLE_WRITERS = {
    name: write
    for shape in (wide, transposed, long, series)
    for name, write in through(shape, FRAME_WRITERS).items()
    if shape in (wide, long) or "no_index" not in name  # That would throw the nodes' names away.
} | through(array, ARRAY_WRITERS)


def draw(rng, numbered):
    """A connected graph, and a table of readings with a column for each of its nodes."""
    n = int(rng.integers(3, 12))
    namings = [range(n), range(1, n + 1), 100 + 7 * np.arange(n), [f"s{i}" for i in range(n)]]
    names = np.array(namings[0 if numbered else rng.integers(4)]).tolist()
    G = nx.empty_graph(names)
    pairs = [(i, rng.integers(i)) for i in range(1, n)] + list(
        rng.integers(n, size=(rng.integers(n), 2))
    )
    weigh = [dict, lambda: {"weight": int(rng.integers(1, 9))}, lambda: {"weight": rng.random()}]
    attributes = weigh[rng.integers(3)]
    G.add_edges_from((names[i], names[j], attributes()) for i, j in pairs if i != j)
    shape = int(rng.integers(1, 13)), n
    values = rng.integers(0, 12, shape) if rng.random() < 0.5 else rng.random(shape).round(4)
    table = pd.DataFrame(values, columns=names)
    if rng.random() < 0.5:
        table = table.mask((rng.random(shape) < 0.2) & (np.arange(n) > 0))
    if rng.random() < 0.5:
        table.index = pd.Index([f"2024-03-{day + 1:02}" for day in range(len(table))])
    return G, table


def agrees(G, table, graph_path, table_path):
    """Whether the files are read in silence. If they are, they must hold the problem."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            files = ProblemFiles(graph_path, table_path)
            rows = files.read()
    except (ValueError, UserWarning):
        return False
    names = list(map(str, G))
    if files.graph.names[0] == "V1":  # R's names for columns that had none.
        names = [f"V{node + 1}" for node in G]
    assert sorted(files.graph.names) == sorted(names), files.account
    order = list(map(files.graph.names.index, names))
    L = files.graph.laplacian().to_dense()[order][:, order]
    np.testing.assert_allclose(L, nx.laplacian_matrix(G).toarray(), err_msg=str(files.account))
    b = rows.b.where(rows.weights > 0, np.nan)[:, order]
    np.testing.assert_allclose(b, table.to_numpy(float), err_msg=str(files.account))
    return True


@pytest.mark.parametrize("name", GRAPH_WRITERS | NUMBERED_GRAPH_WRITERS)
def test_graphs(tmp_path, name):
    rng, silent = np.random.default_rng(0), 0
    for _ in range(DRAWS):
        G, table = draw(rng, name in NUMBERED_GRAPH_WRITERS)
        (GRAPH_WRITERS | NUMBERED_GRAPH_WRITERS)[name](G, tmp_path / name)
        table.to_csv(tmp_path / "b.csv", index_label="time")
        silent += agrees(G, table, tmp_path / name, tmp_path / "b.csv")
    assert silent >= DRAWS / 3


def test_any_writer_of_the_graph_with_any_of_the_table(tmp_path):
    rng, writers, silent = np.random.default_rng(2), GRAPH_WRITERS | NUMBERED_GRAPH_WRITERS, 0
    for _ in range(20 * DRAWS):
        g, b = rng.choice(list(writers)), rng.choice(list(TABLE_WRITERS))
        G, table = draw(rng, g in NUMBERED_GRAPH_WRITERS or b.startswith("array"))
        writers[g](G, tmp_path / g)
        TABLE_WRITERS[b](table, tmp_path / b)
        silent += agrees(
            G, table[:1] if b.startswith("series") else table, tmp_path / g, tmp_path / b
        )
    assert silent >= 15 * DRAWS


@pytest.mark.parametrize("name", TABLE_WRITERS)
def test_tables(tmp_path, name):
    rng, silent = np.random.default_rng(1), 0
    for _ in range(DRAWS):
        G, table = draw(rng, name.startswith("array"))
        edge_frame(G).to_csv(tmp_path / "g.csv", index=False)
        TABLE_WRITERS[name](table, tmp_path / name)
        table = table[:1] if name.startswith("series") else table
        silent += agrees(G, table, tmp_path / "g.csv", tmp_path / name)
    assert silent >= DRAWS / 3
