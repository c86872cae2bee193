"""Files as people bring them: each is read rightly, or draws a message whose hint works."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcr_lightning import FileData, Graph

SOLVE = "solve --graph g.csv --observations b.csv --output x.csv"
PATH = "source,target\na,b\nb,c\nc,d\n"
NUMBERED = "source,target\n0,1\n1,2\n2,3\n"
CYCLE = "id,node1,node2\n1,2,4\n2,3,1\n3,4,3\n4,1,2\n"
XY = "node,x,y\n1,500,5100\n2,3200,5100\n3,500,4400\n4,1300,4400\n5,2200,4400\n"
SPOTS = (
    "barcode,in_tissue,array_row,array_col,pxl_row_in_fullres,pxl_col_in_fullres\n"
    "AAAC-1,1,0,0,100,200\nAAAG-1,0,1,1,150,250\nAACC-1,1,0,2,100,300\nACCC-1,1,1,3,150,350\n"
)


def output():
    """x.csv with six digits, and a space between its lines."""
    text = re.sub(r"\d+\.\d+", lambda m: f"{float(m[0]):.6g}", Path("x.csv").read_text())
    return " ".join(text.splitlines())


def edges(graph):
    pairs = ("-".join(sorted(graph.names[i] for i in pair)) for pair in graph.edge_index.T)
    weighted = zip(pairs, graph.edge_weight.tolist(), strict=True)
    return " ".join(sorted(pair if w == 1 else f"{pair}:{w:.4g}" for pair, w in weighted))


@pytest.mark.parametrize(
    ("g", "b", "expected"),
    [
        (
            PATH,
            ",date,a,b,c,d\n0,2024-03-01,1,1,1,1\n1,2024-03-02,2,2,,2\n",
            ",date,a,b,c,d 0,2024-03-01,1,1,1,1 1,2024-03-02,2,2,2,2",
        ),
        (PATH, "year,month,a,note\n2024,3,5,wet\n", "year,month,note,a,b,c,d 2024,3,wet,5,5,5,5"),
        (CYCLE, "time,1,2,3,4\nt1,4,4,,4\n", "time,1,2,3,4 t1,4,4,4,4"),
        (
            "source,target\nElm Park,Oak\xa0Hill\nOak Hill,Ash Lane\n",
            "time,Elm Park,Oak Hill,Ash Lane\nt1,8,,0\n",
            "time,Elm Park,Oak\xa0Hill,Ash Lane t1,6,4,2",
        ),
        (
            '"","from","to"\n"1",99999,1e+05\n"2",1e+05,100001\n',
            "time,99999,100000,100001\nt1,1,9,1\n",
            "time,99999,100000,100001 t1,3,5,3",
        ),
        # One instance, down a column.
        (PATH, ",0\na,1.5\nb,\nc,3.0\nd,4.0\n", "a,b,c,d 2,2.5,3,3.5"),
        (NUMBERED, ",0\n0,1.5\n1,\n2,3.0\n3,4.0\n", "0,1,2,3 2,2.5,3,3.5"),
        (NUMBERED, "station,value\n3,4\n2,3\n0,1.5\n", "3,2,0,1 3.5,3,2,2.5"),
        (NUMBERED, "3,4\n2,3\n0,1.5\n", "3,2,0,1 3.5,3,2,2.5"),
        # Transposed.
        (PATH, "node,mon,tue\nd,5,1\na,0,1\n", "node,mon,tue d,4,1 a,1,1 b,2,1 c,3,1"),
        (PATH, "city,2019,2020\nd,5,1\na,0,1\n", "city,2019,2020 d,4,1 a,1,1 b,2,1 c,3,1"),
        (NUMBERED, "node,0,1\n3,5,1\n0,0,1\n", "node,0,1 3,4,1 0,1,1 1,2,1 2,3,1"),
        (PATH, "town,id,value\nBern,d,5\nBiel,a,0\n", "town,id,value Bern,d,4 Biel,a,1 ,b,2 ,c,3"),
        (PATH, "d,5,1,1,1\na,0,1,1,1\n", "node,0,1,2,3 d,4,1,1,1 a,1,1,1,1 b,2,1,1,1 c,3,1,1,1"),
        (PATH, "node,x,y,temp\nd,7,8,5\na,9,9,0\n", "node,x,y,temp d,7,8,4 a,9,9,1 b,,,2 c,,,3"),
        # Long: the rows of the input, then those that it lacks.
        (
            "u,v\na,b\n",
            "time,node,value\nt1,a,3\nt2,b,5\nt1,b,0\n",
            "time,node,value t1,a,2 t2,b,5 t1,b,1 t2,a,5",
        ),
        (
            "u,v\n0,1\n",
            ",sensor,epoch,value\n0,0,0,3\n1,1,0,0\n2,1,1,5\n",
            ",sensor,epoch,value 0,0,0,2 1,1,0,1 2,1,1,5 ,0,1,5",
        ),
        (
            "u,v\na,b\n",
            "node,day,value,flag\na,mon,3,ok\nb,mon,0,odd\n",
            "node,day,flag,value a,mon,ok,2 b,mon,odd,1",
        ),
        # The observations show which reading of the graph fits.
        ("0,1\n1,2\n", "time,0,1,2\nt,8,,0\n", "time,0,1,2 t,6,4,2"),
        ("0,1\n5,6\n6,7\n", "time,5,6,7\nt,8,,0\n", "time,5,6,7 t,6,4,2"),
        ("town,next\na,b\nb,c\n", "a,b,c\n8,,0\n", "a,b,c 6,4,2"),
        ("id,p,q\n1,5,6\n2,6,7\n", "time,5,6,7\nt,8,,0\n", "time,5,6,7 t,6,4,2"),
        (
            "source_id,source_name,target_id,target_name\n1,a,2,b\n2,b,3,c\n",
            "a,b,c\n8,,0\n",
            "a,b,c 6,4,2",
        ),
    ],
)
def test_where_one_reading_fits_it_is_taken_in_silence(dcr, g, b, expected):
    status, out, err = dcr(SOLVE, g=g, b=b)
    assert (status, err) == (0, "")
    assert output() == expected
    assert re.match(r"read g.csv: an edge list; .*header.*; ends .*weights.*\nread b.csv: ", out)


@pytest.mark.parametrize(
    ("g", "expected"),
    [
        (CYCLE, "1-2 1-3 2-4 3-4"),
        ("name,from_bus,to_bus,weight\nL1,a,b,4\nL2,b,c,2\n", "a-b:4 b-c:2"),
        ("line,source,target\n1,a,b\n2,b,c\n", "a-b b-c"),
        ("0,1\n0,1\n1,2\n", "0-1 1-2"),
        ("Unnamed: 0,0,1\n0,5,6\n1,6,7\n2,7,9\n", "5-6 6-7 7-9"),
        ("Nr;Anfang;Ende\n1;a;b\n2;b;c\n", "a-b b-c"),
        ("id,1,2\n1,0,3\n2,3,0\n", "1-2:3"),
        ("L1,a,b\nL2,b,c\n", "a-b b-c"),
        ("0,1,2\na,b,0.5\nb,c,0.25\nc,d,0.75\n", "a-b:0.5 b-c:0.25 c-d:0.75"),
        ("0,1,2\n0.0,2.0,0.5\n2.0,3.0,1.0\n", "0-2:0.5 2-3"),
        (",0,1\n0,0,2\n1,2,3\n2,3,1\n3,1,4\n", "0-2 1-3 1-4 2-3"),
        (",0,1\n0,0,1\n1,1,2\n", "0-1 1-2"),
        ('"V1" "V2"\n"1" 10 20\n"2" 20 30\n"3" 30 40\n"4" 40 50\n', "10-20 20-30 30-40 40-50"),
        ('"from" "to" "weight"\n"1" "a" "b" 1.5\n"2" "b" "c" 2\n', "a-b:1.5 b-c:2"),
        ("from to\n1 a b\n2 b c\n", "a-b b-c"),
        ("a,0,1,0\nb,1,0,2\nc,0,2,0\n", "a-b b-c:2"),
        (",a,b,c\n0,0,0.5,0\n1,0.5,0,2\n2,0,2,0\n", "a-b:0.5 b-c:2"),
    ],
)
def test_edges_are_found(dcr, g, expected):
    assert dcr("inspect g.csv", g=g)[::2] == (0, "")
    assert edges(Graph.read("g.csv")) == expected


@pytest.mark.parametrize(
    ("g", "status", "hint", "options", "expected"),
    [
        ("0,1\n0,2\n2,3\n3,1\n", 0, "--graph-header", {"header": True}, "0-2 1-3 2-3"),
        ("0,1\n0,2\n", 0, "--no-graph-header", {"header": False}, "0-1 0-2"),
        ("5 3\n1 2\n2 3\n3 5\n", 0, "--graph-header", {"header": True}, "1-2 2-3 3-5"),
        (
            "1,50,70\n2,51,70\n3,90,70\n",
            0,
            "--coordinates",
            {"coordinates": True, "radius": 2},
            "1-2",
        ),
        ("p q\n1 5 6\n2 6 7\n", 0, "--graph-header", {"header": True}, "5-6 6-7"),
        ("id,p,q\n1,5,6\n2,6,7\n", 1, "--ends p,q", {"ends": ("p", "q")}, "5-6 6-7"),
        ("1,5,6\n2,6,7\n3,7,5\n", 0, "--ends 2,3", {"ends": [2, 3]}, "5-6 5-7 6-7"),
        ("paper,topic\n1,7\n2,7\n3,8\n", 0, "--ends paper,topic", {"ends": "1,2"}, "1-7 2-7 3-8"),
        ("from,to,cost\na,b,10\nb,c,50\n", 0, "--distance", {"distance": True}, "a-b:0.1 b-c:0.02"),
        (
            "name,bus0,bus1,length\nL1,a,b,4\nL2,b,c,2\nL3,c,d,1\n",
            0,
            "--distance",
            {"distance": "inverse"},
            "a-b:0.25 b-c:0.5 c-d",
        ),
        (XY, 1, "--coordinates x,y", {"coordinates": True, "neighbours": 1}, "1-3 2-5 3-4 4-5"),
        (
            SPOTS,
            1,
            "--coordinates array_row,array_col",
            {"coordinates": "array_row,array_col", "radius": 1.5},
            "AAAC-1-AAAG-1 AAAG-1-AACC-1 AACC-1-ACCC-1",
        ),
        (
            "0.5,1.5\n2.5,1.25\n9.5,1.5\n",
            1,
            "--coordinates",
            {"coordinates": True, "radius": 3},
            "0-1",
        ),
        (
            "0,1,2\n0,1,0\n1,0,3\n0,3,0\n",
            1,
            "--kind",
            {"kind": "adjacency"},
            "0-1 1-2:3",
        ),
    ],
)
def test_where_two_readings_fit_the_hint_works(dcr, g, status, hint, options, expected):
    result = dcr("inspect g.csv", g=g)
    assert result[0] == status
    assert hint in result[2]
    assert dcr(f"inspect g.csv {hint}{' adjacency' * (hint == '--kind')}")[::2] == (0, "")
    assert edges(Graph.read("g.csv", **options)) == expected


@pytest.mark.parametrize(
    ("g", "b", "message"),
    [
        ("name,a,b,c\na,0,#DIV/0!,0\nb,1,0,1\nc,0,1,0\n", "a\n1\n", "line 2, column 3: '#DIV/0!'"),
        ("name,a,b,c\naa,0,1,0\nb,1,0,1\nc,0,1,0\n", "a\n1\n", "column 'a' has no row of that"),
        (PATH, "time,node,value\nt,a,1\nt,a,2\n", "the reading for t, a appears 2 times"),
        (",imagecol,imagerow,x,y\np,3,5,1,1\nq,3,9,1,2\n", "a\n1\n", "coordinates of points"),
        ("1," * 5000, "a\n1\n", "a row has 5,001 cells"),
        (NUMBERED, "loop,epoch,value\n0,1,5\n2,1,6\n", "nodes could be in the columns loop, epoch"),
        (PATH, "time,node,speed,flow\nt,a,1,2\n", "long table.*b.csv:speed"),
        (NUMBERED, "x,y,z\n1,2,3\n4,5,6\n7,8,9\n1,1,1\n", "0 of 3 columns name a node"),
    ],
)
def test_refusals(dcr, g, b, message):
    status, _, err = dcr(SOLVE, g=g, b=b)
    assert status == 1
    assert re.search(message, err)


def test_lengths_tie_near_nodes_the_most(dcr):
    files = {"g": "from,to,distance\na,b,10\nb,c,5000\n", "b": "time,a,b,c\nt1,60,,20\n"}
    _, out, err = dcr(SOLVE, **files)
    assert "weights from 'distance'" in out
    assert "g.csv:distance" in err
    assert not dcr(SOLVE.replace("g.csv", "g.csv:distance"))[2]
    assert not dcr(f"{SOLVE} --distance")[2]
    a, b, c = pd.read_csv("x.csv", index_col=0).iloc[0]
    assert b == pytest.approx(a + (c - a) * 10 / 5010)
    lengths = np.array([10, 5000])
    expected = np.exp(-(lengths**2) / (2 * np.mean(lengths**2)))
    assert_allclose(Graph.read("g.csv", distance="gaussian").edge_weight, expected)
    assert (
        "line 2: the length of edge (b, c) is 0" in dcr(f"{SOLVE} --distance", g="a,b,1\nb,c,0")[2]
    )
    assert "no lengths" in dcr(f"{SOLVE} --distance", g=PATH)[2]
    assert "--distance" in dcr("inspect distances.csv", distances="0,2.5\n2.5,0\n")[2]
    assert edges(Graph.read("distances.csv", distance=True)) == "0-1:0.4"


def test_points_on_the_earth_are_named_as_the_observations_name_them(dcr):
    points = "index,town,sensor,lat,lon\n0,p,11,0,179.5\n1,q,12,0,-179.5\n2,r,13,0,0\n"
    command = "solve --coordinates g.csv --radius 200 --observations b.csv --output x.csv"
    status, out, err = dcr(command, g=points, b="time,11,12,13\nt,3,0,7\n")
    assert (status, err, output()) == (0, "", "time,11,12,13 t,2,1,7")
    assert "degrees from 'lon', 'lat'; names from 'sensor'" in out
    graph = Graph.read("g.csv", coordinates=True, radius=200, distance=True)
    assert_allclose(1 / graph.edge_weight, [111.195], rtol=1e-5)


def test_codes_for_missing_values(dcr):
    _, _, err = dcr(SOLVE, g="u,v\na,b\n", b="a,b\n3,-999\n-999.0,5\n")
    assert "--missing -999" in err
    assert not dcr(f"{SOLVE} --missing none")[2]
    assert not dcr(f"{SOLVE} --missing -999")[2]
    assert output() == "a,b 3,3 5,5"
    assert not dcr(f"{SOLVE} --missing 9999 ?", b="a,b\n?,3\n?,4\n5,9999\n")[2]
    assert output() == "a,b 3,3 4,4 5,5"
    assert not dcr(SOLVE, b="a,b\n9999,-99\n9000,-80\n")[2]
    np.save("b.npy", np.float32([[-999.9, 3]]))
    assert dcr(f"{SOLVE.replace('b.csv', 'b.npy')} --missing -999.9")[0] == 0
    assert output() == "a,b 3,3"
    assert not dcr(f"{SOLVE} --missing -1", g="a,b\n1,-1\n-1,1\n", b="a,b\n3,-1\n")[2]
    assert output() == "a,b 3,3"
    Path("g.csv").write_text("a,b,2\nb,c,-999\n")
    assert edges(Graph.read("g.csv", missing=-999)) == "a-b:2"


def test_a_table_that_could_run_either_way(dcr):
    assert "--transpose" in dcr(SOLVE, g="u,v\n0,1\n", b="3,0\n6,0\n")[2]
    assert not dcr(f"{SOLVE} --no-transpose")[2]
    assert output() == "0,1 2,1 4,2"
    assert not dcr(f"{SOLVE} --transpose")[2]
    assert output() == "node,0,1 0,4,0 1,5,0"
    np.save("b.npy", [[3, 6, 9], [0, 0, 0]])
    assert "--transpose" in dcr("solve --graph g.csv --observations b.npy --output x.npy")[2]
    assert_allclose(np.load("x.npy"), [[2, 4, 6], [1, 2, 3]])


def test_a_long_table_with_a_design_comes_back_by_node(dcr):
    files = {"A": "ray,a,b\np,1,0\nq,0,2\n", "b": "day,ray,speed,flow\nmon,q,4,9\nmon,p,3,9\n"}
    command = f"{SOLVE.replace('b.csv', 'b.csv:speed')} --design A.csv --alpha 0"
    assert dcr(command, g="u,v\na,b\n", **files)[::2] == (0, "")
    assert output() == "day,node,speed mon,a,3 mon,b,2"


@pytest.mark.parametrize("long", [False, True])
def test_parquet_comes_back_with_its_labels_and_their_types(dcr, long):
    times = pd.date_range("2024-03-01", periods=2, freq="h", tz="Europe/Zurich", name="time")
    table = pd.DataFrame({"b": [0, None], "a": [3, 5]}, times)
    (table.stack().rename_axis(["time", "node"]).to_frame("value") if long else table).to_parquet(
        "b.parquet"
    )
    pd.DataFrame({"source": ["a"], "target": ["b"]}).to_parquet("g.parquet")
    assert dcr(SOLVE.replace(".csv", ".parquet"))[::2] == (0, "")
    x = pd.read_parquet("x.parquet")
    x = x.pivot(index="time", columns="node", values="value") if long else x.set_index("time")
    assert x.index.equals(times)
    assert_allclose(x[["a", "b"]], [[2, 1], [5, 5]])


def test_file_data_has_the_options_and_says_how_it_read(dcr, capsys):
    dcr("inspect g.csv", g="p,q,km\n5,6,2\n6,7,4\n", b="5,1,2\n6,-999,4\n7,5,6\n")
    data = FileData("g.csv", "b.csv", ends="p,q", distance=True, missing=-999, transpose=True)
    assert data.problem.graph.edge_weight.tolist() == [0.5, 0.25]
    assert data.problem.objective([[0, 0, 0]]).tolist() == [13, 28]
    data.setup("fit")
    assert "ends 'p' and 'q'; weights from 'km'" in capsys.readouterr().out
