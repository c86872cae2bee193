import io
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from dcr_lightning._io import read_graph, read_matrix, read_table

BANNER = "%%MatrixMarket matrix coordinate real general\n"


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{BANNER}{10**12} {10**12} 1\n1 1 1\n", "limits"),
        (f"{BANNER}5 5 {10**12}\n1 1 1\n", "limits"),
        (f"{BANNER}5 5 {10**8}\n1 1 1\n", "too short"),
        ("%%MatrixMarket matrix array real general\n30000 30000\n1\n", "too short"),
        (f"{BANNER}2 2 2\n1 1 1\n", "Truncated"),
        (f"{BANNER}2 2 1\n3 1 1\n", "Line 3"),
        (f"{BANNER}% note\n2 2 1\n1 2 1,5\n", "line 4: '1 2 1,5'"),
        (f"{BANNER}2 2 1\n1 2 1.5D3", "line 3"),
        (f"{BANNER.replace('real', 'integer')}2 2 1\n1 2 1.5\n", "line 3"),
        (f"{BANNER.replace('real', 'complex')}2 2 1\n1 2 1 1\n", "complex"),
        (f"{BANNER}2 2 1\n1 2 nan\n", "row 1, column 2 is nan"),
        ("1,2\n", "Matrix Market"),
    ],
)
def test_bad_matrix_market(saved, text, message):
    with pytest.raises(ValueError, match=rf"A\.mtx.*{message}"):
        read_matrix(saved(text, "A.mtx"))


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([{"a": 1}])
    np.save(tmp_path / "b.npy", objects)
    np.savez(tmp_path / "b.npz", b=objects)
    np.savez(tmp_path / "names.npz", b=np.ones(1), columns=objects)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="pickled"):
            read_table(path)


def test_declared_sizes_are_checked_first(saved, tmp_path):
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
    np.lib.format.write_array_header_1_0(header, shape)
    saved(header.getvalue(), "b.npy")
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.writestr("b.npy", header.getvalue())
    scipy.sparse.save_npz(tmp_path / "W.npz", scipy.sparse.coo_array((10**12, 10**12)))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="limits"):
            read_graph(path)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".xlsx", ".graphml"])
def test_damaged_files_are_named(saved, suffix):
    with pytest.raises(ValueError, match=rf"bad\{suffix}: this cannot be read as"):
        read_graph(saved("a,b\n", f"bad{suffix}"))


def test_sparse_indices_are_checked(tmp_path):
    parts = {"data": [1.0], "indices": [99], "indptr": [0, 1, 1]}
    np.savez(tmp_path / "W.npz", format="csr", shape=[2, 2], **parts)
    with pytest.raises(ValueError, match=r"W\.npz.*indices"):
        read_graph(tmp_path / "W.npz")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_one_of_several_arrays_is_picked_by_name(tmp_path, suffix):
    path, arrays = tmp_path / f"all{suffix}", {"A": np.eye(2), "b": np.array([1, np.nan])}
    np.savez(path, **arrays) if suffix == ".npz" else scipy.io.savemat(path, arrays)
    assert_array_equal(read_table(f"{path}:b").values, [[1, np.nan]])
    with pytest.raises(ValueError, match=r"more than one.*\(A, b\)"):
        read_table(path)
    with pytest.raises(ValueError, match="'c'; it has A, b"):
        read_table(f"{path}:c")


def test_a_matrix_has_no_gaps(saved):
    with pytest.raises(ValueError, match="line 2, column 1: a value is missing"):
        read_matrix(saved("5,6\n,7\n"))


def test_published_matrix_market_files(real_data):
    paths = [*real_data.glob("matrix_market/*.mtx*"), *real_data.glob("least_squares/*.gz")]
    assert len(paths) > 20
    for path in paths:
        if "complex" in path.name:
            with pytest.raises(ValueError, match="complex"):
                read_matrix(path)
        else:
            assert_array_equal(dense(read_matrix(path).values), dense(scipy.io.mmread(path)))
