import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from dcr_lightning._data.files import ProblemFiles

CHAIN = "a,b\nb,c\n"
MATRIX = "0,0.5,0\n0.5,0,0.5\n0,0.5,0\n"


@pytest.fixture
def files(saved):
    def build(graph, observations, design=None, **options):
        design = design and saved(design, "A.mtx" if design.startswith("%") else "A.csv")
        return ProblemFiles(saved(graph, "g.csv"), saved(observations, "b.csv"), design, **options)

    return build


def test_columns_are_matched_by_name_and_written_back_in_their_order(files, tmp_path):
    with pytest.warns(UserWarning, match="isolated nodes: z"):
        problem = files(CHAIN, "day,C,z,a\nmon,1,2,\ntue,4,5,6\n")
    assert problem.graph.names == ("a", "b", "c", "z")
    assert problem.graph.num_components == 2
    whole = pickle.loads(pickle.dumps(problem)).read()
    assert whole.b.tolist() == [[0, 0, 1, 2], [6, 0, 4, 5]]
    assert whole.weights.tolist() == [[0, 0, 1, 1], [1, 0, 1, 1]]
    with problem.writer(tmp_path / "x.csv") as writer:
        for batch in problem.batches(1):
            writer.write(batch.b, batch.labels)
    assert (tmp_path / "x.csv").read_text().splitlines()[::2] == [
        "day,c,z,a,b",
        "tue,4.0,5.0,6.0,0.0",
    ]


@pytest.mark.parametrize(
    ("graph", "observations", "names", "b"),
    [
        (CHAIN, "node,value\nc,1\na,2\n", "abc", [2, 0, 1]),
        ("5,7\n7,9\n", "node,value\n9,1\n5,2\n", "579", [2, 0, 1]),
        ("2,1\n2,3\n", "7\n8\n9\n", "123", [7, 8, 9]),
        (MATRIX, "7,8,9\n", "012", [7, 8, 9]),
        (MATRIX, "t,x,y,z\n0,7,8,9\n", "xyz", [7, 8, 9]),
        (MATRIX, "time,2,0,1\n0,7,8,9\n", "012", [8, 9, 7]),
        (MATRIX, "time,3,1,2\n0,7,8,9\n", "123", [8, 9, 7]),
    ],
)
def test_other_shapes_of_observations(files, graph, observations, names, b):
    problem = files(graph, observations)
    assert problem.graph.names == tuple(names)
    assert problem.read().b.tolist() == [b]


def test_columns_without_names(files):
    with pytest.warns(UserWarning, match="order of the graph file: a, b, c"):
        assert files(CHAIN, "7,8,9\n").read().b.tolist() == [[7, 8, 9]]
    with pytest.warns(UserWarning, match="isolated nodes: 1"):
        problem = files("0,2\n", "7,8,9\n")
    assert (problem.graph.names, problem.read().b.tolist()) == (("0", "2", "1"), [[7, 9, 8]])


def test_a_design_is_matched_on_both_axes(files):
    problem = files(CHAIN, "q,p\n1,2\n", "sensor,c,a\np,1,2\nq,3,4\nr,5,6\n")
    assert problem.A.tolist() == [[2, 0, 1], [4, 0, 3], [6, 0, 5]]
    assert problem.read().b.tolist() == [[2, 1, 0]]
    assert problem.read().weights.tolist() == [[1, 1, 0]]


def test_a_sparse_design_stays_sparse(files):
    design = "%%MatrixMarket matrix coordinate real general\n2 3 2\n1 3 5\n2 1 6\n"
    problem = files(MATRIX, "4\n5\n", design)
    assert_array_equal(problem.A.toarray(), [[0, 0, 5], [6, 0, 0]])
    assert problem.read().b.tolist() == [[4, 5]]


@pytest.mark.parametrize(
    ("graph", "observations", "design", "message"),
    [
        (CHAIN, "x,y,z\n1,2,3\n", None, "0 of 3 columns name a node.*x, y, z.*a, b, c"),
        (CHAIN, "node,mon,tue\nx,1,2\ny,3,4\n", None, "0 of 2 columns name a node"),
        (CHAIN, "1,2\n", None, "2 columns with no names.*3 nodes"),
        (CHAIN, "node,value\na,1\na,2\n", None, "'a' appears 2 times"),
        (MATRIX, "x,y\n1,2\n", None, "no names to match"),
        (MATRIX, "5,6,7\n", "5,6,7\n5,6,7\n", "3 values.*2 rows"),
        (CHAIN, "p,z\n1,2\n", ",a,b,c\np,1,2,3\n", "'z' names no row"),
    ],
)
def test_mismatches(files, graph, observations, design, message):
    with pytest.raises(ValueError, match=rf"b\.csv.*{message}"):
        files(graph, observations, design)


def test_traffic(real_data):
    folder = real_data / "traffic"
    with pytest.warns(UserWarning, match="isolated nodes: 717804$"):
        listed = ProblemFiles(folder / "edges.csv", folder / "speeds_with_gaps.csv")
    matrix = ProblemFiles(folder / "adjacency.csv", folder / "speeds.csv")
    L = listed.graph.laplacian().to_dense()[listed.order][:, listed.order]
    torch.testing.assert_close(L, matrix.graph.laplacian().to_dense())
    assert (listed.read().weights == 0).sum() == 17_861
    speeds = np.loadtxt(folder / "speeds.csv", delimiter=",", skiprows=1, usecols=range(1, 208))
    assert speeds.shape == (288, 207)
    assert_array_equal(matrix.read().b, speeds)


def test_an_array_is_written_in_the_order_of_the_input(files, tmp_path):
    problem = files(CHAIN, "c,a,b\n1,2,3\n")
    with problem.writer(tmp_path / "x.npy") as writer:
        writer.write(problem.read().b)
    assert np.load(tmp_path / "x.npy").tolist() == [[1, 2, 3]]
