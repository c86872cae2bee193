"""``dcr unmix`` gives one answer, SciPy's, from every way of storing one small tissue.

anndata 0.12 wrote the files in fixtures/, from the arrays below.
"""

import gzip
import re
import shutil
from pathlib import Path

import h5py
import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
import tifffile
from numpy.testing import assert_allclose

from dcr_lightning._cli import alpha, maps

HERE = Path(__file__).parent
GENES, SPOTS = ["Gad1", "Sst", "Vip", "Mbp", "Äqp4"], [f"s{i}" for i in range(6)]
Y = pd.DataFrame(np.arange(30).reshape(6, 5) ** 2 % 7, SPOTS, GENES)
CELLS = pd.DataFrame(np.arange(25).reshape(5, 5) ** 3 % 11, list("vwxyz"), GENES)
TYPES = pd.Series(["B", "A/1", None, "B", "A/1"], CELLS.index, name="cell_type")
E = CELLS.groupby(TYPES).mean().T
PLACES = pd.DataFrame({"x": range(6), "y": 0}, SPOTS)
CHAIN, MEAN = np.diff(np.eye(6), axis=0), 1 / Y.mean().to_numpy()
RUN = "unmix --alpha 2 --no-plot --output x.npz"
LINE = "--coordinates places.csv --radius 1"


def expected(weights=MEAN, steps=CHAIN, genes=slice(None)):
    root = np.sqrt(np.broadcast_to(weights, Y.shape))[:, genes].ravel()
    A = np.vstack(
        [root[:, None] * np.kron(np.eye(6), E[genes]), np.kron(2**0.5 * steps, np.eye(2))]
    )
    b = np.r_[root * Y.to_numpy()[:, genes].ravel(), np.zeros(2 * len(steps))]
    x = scipy.optimize.nnls(A, b)[0].reshape(6, 2)
    return x / x.sum(1, keepdims=True)


@pytest.fixture
def unmix(dcr):
    """Run the command beside the tissue's files, check its result, and give what it printed."""
    Y.to_csv("Y.csv")
    E[::-1].to_csv("E.csv")
    CELLS.to_csv("cells.csv")
    pd.concat([PLACES[::-1], pd.DataFrame({"x": 0.5, "y": 0}, ["off"])]).to_csv("places.csv")
    shutil.copytree(HERE / "fixtures", ".", dirs_exist_ok=True)

    def run(flags, x=None, warning=""):
        status, out, err = dcr(f"{RUN} {flags}")
        assert status == 0, err
        assert warning in err
        assert err.count("\n") == bool(warning)
        with np.load("x.npz") as saved:
            assert_allclose(saved["x"], expected() if x is None else x, atol=1e-7)
            run.saved = dict(saved)
        return out

    return run


@pytest.mark.parametrize("turn_y", [False, True])
@pytest.mark.parametrize("turn_e", [False, True])
def test_tables_either_way_round(unmix, turn_y, turn_e):
    wider = Y.assign(Other=3).rename(columns=str.upper)
    (wider.T if turn_y else wider).to_csv("Y.csv", sep=";")
    (E.T if turn_e else E).to_csv("E.csv")
    out = unmix(f"--observations Y.csv --signatures E.csv {LINE}")
    assert unmix.saved["labels"].tolist() == SPOTS
    assert unmix.saved["columns"].tolist() == ["A/1", "B"]
    assert f"a {'column' if turn_y else 'row'} for each of 6 spots" in out
    assert out.count("read ") == 3


def test_a_table_with_numbered_spots_and_its_own_coordinates(unmix):
    Y.join(PLACES).set_axis(pd.Index([9, 4, 7, 1, 2, 3], name="spot_id")).to_parquet("Y.parquet")
    unmix("--observations Y.parquet --signatures E.csv --radius 1")
    assert unmix.saved["labels"].tolist() == list("947123")


def test_a_graph_file_is_matched_by_name(unmix):
    Path("g.csv").write_text("from,to\ns5,s4\ns0,s1\ns2,s1\ns3,s4\ns2,s3\ns0,off\n")
    unmix("--observations Y.csv --signatures E.csv --graph g.csv")


def test_gaps_and_repeated_genes_are_left_out(unmix):
    gaps = Y.astype(float)
    gaps.iloc[2, 1] = np.nan
    gaps.to_csv("gaps.csv")
    weights = gaps.notna().to_numpy() / gaps.mean().to_numpy()
    unmix(f"--observations gaps.csv --signatures E.csv {LINE}", expected(weights))
    pd.concat([E, E[:1]]).to_csv("E.csv")
    x = expected(genes=slice(1, None))
    unmix(f"--observations Y.csv --signatures E.csv {LINE}", x, "repeats are left out: Gad1")


@pytest.mark.parametrize(
    "write",
    [
        lambda: TYPES[::-1].to_csv("types.csv"),
        lambda: TYPES[::-1].to_csv("types.csv", header=False, sep="\t"),
        lambda: TYPES[::-1].to_csv("types.csv", index_label=False),
        lambda: TYPES.to_frame().assign(batch="p").to_csv("types.csv"),
        lambda: (
            TYPES.fillna("NA")
            .add(" cell")
            .replace("NA cell", "NA")
            .to_csv("types.csv", index=False)
        ),
    ],
)
def test_labels_from_a_file(unmix, write):
    write()
    flags = f"--observations Y.csv --reference cells.csv --labels types.csv {LINE}"
    unmix(flags, warning="1 of 5 cells have no type")


@pytest.mark.parametrize(
    ("spots", "labels"),
    [("counts", "cell_type"), ("layers/counts", "nullable"), ("raw", "cluster_id")],
)
def test_anndata(unmix, spots, labels):
    flags = f"--observations spots.h5ad:{spots} --reference cells.h5ad --labels {labels} --radius 1"
    unmix(flags, warning="1 of 5 cells have no type")
    assert unmix.saved["labels"].tolist() == SPOTS


def test_anndata_with_other_coordinates_and_with_logarithms(unmix, dcr):
    flags = "--signatures E.csv --coordinates spots.h5ad:px,py --radius 3"
    unmix(f"--observations spots.h5ad:counts {flags}", expected(steps=CHAIN[3:]))
    err = dcr(f"{RUN} --observations spots.h5ad --reference cells.h5ad")[2]
    assert "may be normalised or logarithms" in err
    assert "as in spots.h5ad:counts" in err


@pytest.mark.parametrize(
    ("types", "warning"),
    [("B b B A A", "different types: 'B', 'b'"), ("v w x y z", "no two cells")],
)
@pytest.mark.usefixtures("unmix")
def test_doubtful_types_draw_a_warning(dcr, types, warning):
    CELLS.assign(kind=types.split()).to_csv("cells.csv")
    assert (
        warning in dcr(f"{RUN} --observations Y.csv --reference cells.csv --labels kind {LINE}")[2]
    )


def test_the_files_of_10x(unmix):
    counts, ids = scipy.sparse.csc_array(Y.T.to_numpy()), [f"id{at}" for at in range(5)]
    Path("run").mkdir()
    with gzip.open("run/GSM1_matrix.mtx.gz", "wb") as stream:
        scipy.io.mmwrite(stream, counts)
    pd.Series(GENES, ids).to_csv("run/GSM1_features.tsv.gz", sep="\t", header=False)
    Path("run/GSM1_barcodes.tsv").write_text("\n".join(SPOTS))
    with h5py.File("run.h5", "w") as file:
        texts = {"barcodes": SPOTS, "features/name": GENES, "features/id": ids}
        for name, cells in texts.items():
            file[f"matrix/{name}"] = np.array([cell.encode() for cell in cells])
        for name in "data", "indices", "indptr", "shape":
            file[f"matrix/{name}"] = getattr(counts, name)
    for name in "run", "run.h5":
        unmix(f"--observations {name} --signatures E.csv {LINE}")
        assert unmix.saved["labels"].tolist() == SPOTS


def test_cubes(unmix, dcr):
    cube, ends = Y.to_numpy().reshape(2, 3, 5), [[0, 1, 3, 4, 0, 1, 2], [1, 2, 4, 5, 3, 4, 5]]
    steps = np.subtract(*np.eye(6)[ends])
    E.set_axis(pd.Index([400.5, 410, 420, 430, 440], name="wavelength")).to_csv("E.csv")
    np.save("last.npy", cube)
    scipy.io.savemat("first.mat", {"cube": cube.transpose(2, 0, 1)})
    tifffile.imwrite("c.tif", cube.astype("u2"), photometric="minisblack", planarconfig="contig")
    for name in "last.npy --no-transpose", "first.mat", "c.tif":
        unmix(f"--observations {name} --endmembers E.csv", expected(1, steps))
    assert unmix.saved["label_cells"][4].tolist() == ["1", "1"]

    cube = np.where(np.arange(6).reshape(2, 3, 1) == 4, -1, cube)
    cube.transpose(0, 2, 1).astype(">i2").tofile("c.img")
    fields = "samples = 3\nlines = 2\nbands = 5\ndata type = 2\ninterleave = bil\nbyte order = 1"
    Path("c.hdr").write_text(f"ENVI\n{fields}\ndata ignore value = -1\nbbl = {{1, 1,\n0, 1, 1}}\n")
    x = expected(np.outer(np.arange(6) != 4, np.arange(5) != 2) * 1.0, steps)
    unmix("--observations c.hdr --endmembers E.csv", x)
    assert dcr("unmix --observations c.hdr --endmembers E.csv --alpha 2 --output x.npy")[0] == 0
    assert_allclose(np.load("x.npy"), x.reshape(2, 3, 2), atol=1e-7)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("Y.csv --signatures E.csv", "does not say where its spots are"),
        ("Y.csv --signatures other.csv", "too few of its names are among those of other.csv"),
        ("Y.csv --signatures E.csv --coordinates few.csv", "no place for 1 of the 6 spots: s0"),
        ("Y.csv --reference cells.csv", "has each cell's type (--labels)"),
        ("Y.csv --reference cells.h5ad --labels kind", "its columns of labels are cell_type"),
        (
            "Y.csv --reference cells.csv --labels few.csv",
            "too few of its names are the reference's",
        ),
        ("square.npy --signatures E.csv", "(--transpose for the first, or --no-transpose)"),
        ("spots.h5ad:lognorm --signatures E.csv", "there is no matrix 'lognorm'; it has X, raw"),
        ("cut.h5ad --signatures E.csv", "cut.h5ad: this cannot be read as HDF5"),
        ("Y.csv --signatures E.csv --output E.csv", "E.csv is one of the inputs"),
    ],
)
@pytest.mark.usefixtures("unmix")
def test_doubt_is_an_error_of_one_line(dcr, flags, message):
    E.rename(index=lambda name: f"ENS{name}").to_csv("other.csv")
    PLACES[1:].to_csv("few.csv")
    np.save("square.npy", Y[:5])
    Path("cut.h5ad").write_bytes(Path("spots.h5ad").read_bytes()[:3000])
    status, _, err = dcr(f"{RUN} --observations {flags}")
    assert (status, err.count("\n")) == (1, 1)
    assert message in err
    assert not Path("x.npz").exists()


def test_the_sample_as_a_large_tissue(dcr, monkeypatch):
    monkeypatch.setattr(alpha, "_ENOUGH_SPOTS", 150)
    monkeypatch.setattr(maps, "_MOST_DISCS", 100)
    sample = HERE.parents[1] / "configs/sample"
    files = f"--observations '{sample}/spots.csv' --reference '{sample}/cells.csv'"
    status, out, err = dcr(f"unmix {files} --output x.csv")
    assert (status, err) == (0, "")
    assert re.search(
        r"chose alpha = \S+ by .* on 1\d\d of the 3\d\d spots: held-out RMSE \S+\n", out
    )
    x, places = (pd.read_csv(name, index_col=0) for name in ("x.csv", sample / "spots.csv"))
    assert x[places.y > 1150].idxmax(axis=1).eq("Epithelial").mean() > 0.9
    assert matplotlib.image.imread("x.png").std() > 0


@pytest.mark.parametrize(
    ("strength", "objective", "rmse"), [(0, "395015.999", 0.1014), (1, "396176.381", 0.1009)]
)
def test_starmap(dcr, real_data, strength, objective, rmse):
    at = real_data / "starmap"
    files = f"--observations '{at}/spot_nUMI.csv' --reference '{at}/cell_nUMI.csv'"
    files += f" --labels '{at}/cell_celltype.csv' --coordinates '{at}/spot_loc.csv:x,y'"
    out = dcr(f"unmix {files} --radius 1 --alpha {strength} --no-plot --output x.csv")[1]
    assert objective in out
    assert "1029 edges" in out
    x, truth = (pd.read_csv(name, index_col=0) for name in ("x.csv", at / "spot_true_prop.csv"))
    assert np.sqrt(np.mean((x - truth).to_numpy() ** 2)) == pytest.approx(rmse, abs=5e-5)
