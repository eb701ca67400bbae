"""The files of Cube, Emme and Visum, and sound files of other kinds."""

import gzip
import random
import struct
from contextlib import suppress

import pytest

import torcheq as teq
from tests.io.samples import DEMAND, LINKS, ROADS, TRIPS, refusal, ring, roads

EMME = """c Project: a ring
t matrices
d matrix=mf01
a matrix=mf01 am 0 'The morning peak'
 1 2:1200.5 3: 30
 2 1:  4500 / through the tunnel
c the last origin
 3 2:12.25
"""
VISUM_O = """$O;D2
* period
7.00 8.00
* factor
0.5
 1 2 2401
 1 3 60
 2 1 9000
 3 2 24.5
$NAMES
1 "Mill"
"""
VISUM_V = """$VMR
* mode
4
7.00 8.00
1.00
* zones
3
3 1 2
* zone 3
0 0 12.25
30 0
1200.5
0 4500 0
"""
VISUM_LINKS = """$VISION
* A ring
$VERSION:VERSNR;FILETYPE;LANGUAGE;UNIT
10.000;Att;ENG;KM

$LINK:NO;FROMNODENO;TONODENO;TSYSSET;LENGTH;NUMLANES;CAPPRT;V0PRT
1;1;2;C,H;5.000km;1;1000;50km/h
1;2;1;;5.000km;0;0;0km/h
* a shorter one
2;2;3;C;250m;1;800;30km/h
"""


def dbf(text, deleted=(), rows=None):
    """A dBase III table whose columns are numbers, 12 characters wide."""
    names, *cells = (line.split(",") for line in text.splitlines())
    size = (rows or len(cells), 33 + 32 * len(names), 1 + 12 * len(names))
    head = struct.pack("<4BIHH20x", 3, 124, 1, 1, *size)
    head += b"".join(struct.pack("<11sc4xBB14x", name.encode(), b"N", 12, 2) for name in names)
    marks = ("*" if number in deleted else " " for number in range(len(cells)))
    body = "".join(next(marks) + "".join(cell.rjust(12) for cell in row) for row in cells)
    return head + b"\r" + body.encode() + b"\x1a"


OD = TRIPS.replace("origin,destination", "I,J")
MATRICES = {
    "od.311": EMME,
    "keywords.in": EMME.replace("am 0 '", "name=am default=0 descr='").replace(":", " "),
    "windows.311": EMME.replace("\n", "\r\n").encode("utf-16"),
    "o.mtx": VISUM_O,
    "v.fma": VISUM_V,
    "plain.mtx": "$ON\n" + TRIPS.partition("\n")[2].replace(",", " "),
    "pairs.att": TRIPS.replace(
        "origin,destination,trips", "$ODPAIR:FROMZONENO,TOZONENO,MATVALUE(1)"
    )
    .replace(",", ";")
    .replace(".", ","),
    "od.dbf": dbf(OD + "3,1,77\n", deleted=[4]),
    "OD.DBF.gz": gzip.compress(dbf(OD)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_each_gives_the_clean_trips(write, name):
    path = write(name, MATRICES[name])
    assert teq.read_demand(path, ring()).tolist() == DEMAND
    network = teq.read_network(write("links.csv", LINKS), zones=path)
    assert network.zone_ids == (1, 2, 3)


def test_an_emme_matrix_is_chosen_by_name_or_id_and_has_a_default(write):
    path = write("all.311", EMME + "a matrix=mf02 bus 1e20\n 1 2: 9\n")
    assert "It has 'am', 'bus'. Choose with matrix=" in refusal(teq.read_demand, path, ring())
    assert teq.read_demand(path, ring(), matrix="mf01").tolist() == DEMAND
    assert teq.read_matrix(path, ring(), matrix="bus")[0][0].tolist() == [1e999, 9, 1e999]
    assert teq.read_matrix(path, ring(), matrix="am", missing=1)[0].tolist() == DEMAND
    assert "its default is 1e+20" in refusal(teq.read_demand, path, ring(), matrix="bus")


def test_links_as_dbf(write):
    text = LINKS.replace("from_node,to_node", "A,B").replace("free_flow_time", "TIME")
    assert roads(teq.read_network(write("links.dbf", dbf(text)))) == ROADS


@pytest.mark.filterwarnings("ignore::torcheq.errors.InputWarning")
@pytest.mark.parametrize("mark", ".,")
def test_a_visum_list_has_units_in_its_cells_and_closed_directions(write, mark):
    path = write("links.att", VISUM_LINKS.replace(".", mark))
    network = teq.read_network(path, uses={"C": "car", "H": "truck"})
    assert roads(network) == [(1, 2, 1000, pytest.approx(6)), (2, 3, 800, pytest.approx(0.5))]


def test_a_visum_networks_connectors_are_not_passed_over(write):
    path = write("model.net", VISUM_LINKS + "$CONNECTOR:ZONENO;NODENO\n7;1\n")
    assert "its table CONNECTOR cannot be read" in refusal(teq.read_network, path)


def test_units_in_cells_become_the_headers(write):
    text = "from,to,capacity,Length (km),speed\n1,2,9,500 m,60 km/h\n2,1,9,2,10 m/s\n"
    network = teq.read_network(write("links.csv", text))
    assert network.free_flow_time.tolist() == pytest.approx([0.5, 2000 / 10 / 60])
    path = write("links.csv", text.replace(" (km)", ""))
    assert "is '500 m', which is not a number" in refusal(teq.read_network, path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("od.311", EMME[:-7] + "\n", "line 8: is cut short"),
        ("od.311", EMME[:-2], "may be cut short"),
        ("od.311", EMME.replace(" 30", "***"), "line 5: value is '***'"),
        ("od.311", EMME.replace("4500", "-1"), "line 6: value is -1"),
        ("od.311", EMME.replace("mf01", "mo01"), "is not a full matrix"),
        ("od.311", EMME[: EMME.index(" 1 2")], "cut short"),
        ("o.mtx", VISUM_O[: VISUM_O.index(" 60")] + "\n", "line 7: is cut short"),
        ("o.mtx", VISUM_O[: VISUM_O.index(".5\n$")], "may be cut short"),
        ("o.mtx", VISUM_O.replace("7.00 8.00\n", ""), "needs a period, a factor"),
        ("v.mtx", VISUM_V[:-9], "has 9 numbers for '3' zones, so it is cut short"),
        ("v.mtx", VISUM_V.replace("\n3\n", "\n900000\n"), "more than the size limit"),
        ("od.att", MATRICES["pairs.att"][:-2], "may be cut short"),
        ("od.dbf", dbf(OD)[:-9], "cut short of the rows that it declares"),
        ("od.dbf", dbf(OD, rows=4 * 10**9), "cut short of the rows that it declares"),
        ("od.dbf", dbf(OD.replace("30", "3x0")), "damaged"),
    ],
    ids=range(15),
)
def test_a_cut_or_damaged_file_is_refused(write, name, content, cause):
    assert cause in refusal(teq.read_demand, write(name, content), ring())


@pytest.mark.parametrize("name", ["od.311", "o.mtx", "pairs.att", "od.dbf"])
def test_a_file_past_the_size_limit_is_refused(write, monkeypatch, name):
    content = MATRICES[name]
    content = dbf(OD + "1,1,1\n" * 30_000) if name == "od.dbf" else content + " \n" * 100_000
    monkeypatch.setenv("TORCHEQ_MAX_MB", "1")
    assert "size limit of 1 MB" in refusal(teq.read_demand, write(name, content), ring())


@pytest.mark.filterwarnings("ignore::torcheq.errors.InputWarning")
@pytest.mark.parametrize("name", ["od.311", "o.mtx", "v.fma", "pairs.att", "od.dbf"])
def test_any_damage_gives_trips_or_an_input_error(write, name):
    network, rng, clean = ring(), random.Random(name), MATRICES[name]
    for _ in range(60):
        data = bytearray(clean.encode() if isinstance(clean, str) else clean)
        place = rng.randrange(len(data))
        data[place : place + rng.choice([1, 1, 3, 999])] = bytes([rng.choice(b"\n :$*09-=")])
        with suppress(teq.InputError):
            trips = teq.read_demand(write(name, bytes(data)), network)
            assert ((trips >= 0) & trips.isfinite()).all()


@pytest.mark.parametrize(
    ("name", "content", "what"),
    [
        ("network.xml", '<?xml version="1.0"?>\n<network/>\n', "is XML"),
        ("network.xml.gz", gzip.compress(b'<?xml version="1.0"?>\n<net/>'), "is XML"),
        ("network.211", "c made up\nt nodes\na* 1 0 0\n", "is an Emme network"),
        ("highway.net", b"\x3c\0\0\0NET PGM=NETWORK" + bytes(99), "binary file of Cube"),
        ("od.mtx", bytes(range(99)), "binary file of TransCAD or Visum"),
        ("model.ver", bytes(range(99)), "binary file of Visum"),
        ("od.mtx", "%%MatrixMarket matrix\n", "a Matrix Market file"),
        ("links.pdf", "%PDF-1.7\n", "a document"),
        ("links.7z", b"7z\xbc\xaf\x27\x1c", "an archive"),
    ],
    ids=range(9),
)
def test_another_kind_of_file_is_named_with_what_to_do(write, name, content, what):
    for read, *more in [teq.read_network], [teq.read_demand, ring()]:
        message = refusal(read, write(name, content), *more)
        assert what in message and "damaged" not in message
        assert any(verb in message for verb in ("Export", "Save", "Unpack"))


def test_a_second_table_of_one_name_is_not_dropped(write):
    text = VISUM_LINKS + VISUM_LINKS[VISUM_LINKS.index("$LINK") :]
    assert "has two tables 'LINK'" in refusal(teq.read_network, write("links.att", text))
