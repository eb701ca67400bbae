import h5py
import numpy as np
import pytest

import torcheq as teq
from tests.io.samples import DEMAND, omx, refusal, ring, warned
from tests.support import shared

ZONES = [30, 10, 20]
IN_RISING_ORDER = [[0, 0, 4500], [12.25, 0, 0], [1200.5, 30, 0]]


@pytest.fixture
def read(write):
    def read(content, zones=(10, 20, 30), **options):
        return teq.read_demand(write("od.omx", content), ring(zones), **options).tolist()

    return read


@pytest.mark.parametrize(
    "lookups",
    [
        {"any name": ZONES},
        {"taz": np.array(ZONES, dtype=np.float32)},
        {"taz": np.array([b"030", b"010", b"020"])},
        {"district": [1, 1, 2], "row": [1, 2, 3], "taz": ZONES},
    ],
)
def test_a_lookup_puts_the_zones_in_the_networks_order(read, lookups):
    assert read(omx({"am": DEMAND}, lookups)) == IN_RISING_ORDER


def test_what_the_openmatrix_package_writes(write):
    openmatrix = pytest.importorskip("openmatrix")
    with openmatrix.open_file("od.omx", "w") as file:
        file["am"] = np.array(DEMAND, dtype=np.float32)
        file.create_mapping("taz", ZONES)
    assert teq.read_demand("od.omx", ring([10, 20, 30])).tolist() == IN_RISING_ORDER


def test_matrices_and_lookups_are_chosen_by_name(read):
    content = omx({"am": DEMAND, "pm": np.eye(3)}, {"old": [10, 20, 30], "new": ZONES})
    assert "It has 'am', 'pm'. Choose with matrix=" in refusal(read, content)
    assert "has no matrix 'night'" in refusal(read, content, matrix="night")
    assert "more than one lookup" in refusal(read, content, matrix="am")
    assert read(content, matrix="AM", lookup="old") == DEMAND


def test_without_a_lookup_the_zones_are_1_to_n(read):
    assert read(omx({"am": DEMAND}), zones=(1, 2, 3)) == DEMAND
    assert "nothing says which row is which zone" in refusal(read, omx({"am": DEMAND}))


def test_999999_means_no_route(read):
    content = omx({"time": [[0, 999999], [5, 0]]})
    assert "so it may hold costs" in refusal(read, content, zones=(1, 2))
    assert read(content, zones=(1, 2), ignore=["no-route"]) == [[0, 0], [5, 0]]
    values, zones = teq.read_matrix("od.omx")
    assert (values.tolist(), zones) == ([[0, np.inf], [5, 0]], (1, 2))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (omx({}), "has no matrix under /data"),
        (omx({"am": np.ones((3, 2))}), "must be square"),
        (omx({"am": DEMAND}, shape=[4, 4]), "declares the SHAPE [4, 4]"),
        (omx({"am": DEMAND}, {"taz": [10, 20]}), "one id for each of 3 zones"),
        (omx({"am": DEMAND}, {"taz": [10, 20, 20]}), "blank or repeated zone ids"),
        (omx({"am": DEMAND}, {"taz": [10, 20, 99]}), "zone 99 is not a zone of the network"),
        (omx({"am": np.diag([1, np.nan, -2])}, {"taz": ZONES}), "zone 20 to zone 20 is -2."),
        (omx({"am": DEMAND})[:999], "damaged, cut short or not an OMX file"),
    ],
    ids=range(8),
)
def test_an_unusable_file_says_why(read, content, cause):
    assert cause in refusal(read, content)


def test_a_link_to_another_file_is_not_followed(write):
    write("other.omx", omx({"am": DEMAND}))
    with h5py.File("od.omx", "w") as file:
        file["data/am"] = h5py.ExternalLink("other.omx", "data/am")
    assert "only a link to data elsewhere" in refusal(teq.read_matrix, "od.omx")


def test_the_public_example_opens():
    path = shared("data/omx/example.omx")
    with h5py.File(path) as file:
        (ids,) = (lookup[()].tolist() for lookup in file["lookup"].values())
        for name, stored in file["data"].items():
            values, zones = teq.read_matrix(path, matrix=name)
            assert list(zones) == ids
            assert np.array_equal(values.nan_to_num(posinf=999999), stored)


@pytest.mark.parametrize("mark", [None, -1, b"-1", -0.1])
def test_missing_cells_are_no_trips(read, mark):
    cells = np.array([[np.nan if mark is None else float(mark), 4], [5, 0]], dtype=np.float32)
    content = omx({"am": cells}, attributes=[("data/am", "NA", mark)] if mark else [])
    demand, told = warned(read, content, zones=(1, 2))
    assert demand == [[0, 4], [5, 0]]
    assert "read as no trips: 1, such as that from zone 1 to zone 1" in told


def test_a_lookup_may_be_tied_to_the_rows_or_to_the_columns(read):
    tied = [("lookup/o", "DIM", 0), ("lookup/d", "DIM", 1)]
    content = omx({"am": np.fliplr(DEMAND)}, {"o": ZONES, "d": ZONES[::-1]}, attributes=tied)
    assert read(content) == read(content, lookup="d") == IN_RISING_ORDER
    content = omx({"am": [[1, 2, 3]]}, {"o": [20], "d": ZONES}, attributes=tied)
    assert warned(read, content)[0] == [[0, 0, 0], [2, 3, 1], [0, 0, 0]]
    content = omx({"am": DEMAND}, {"o": ZONES}, attributes=tied[:1])
    assert "has no lookup for its columns" in refusal(read, content)
    assert read(content, lookup="o") == IN_RISING_ORDER


def test_without_a_lookup_some_numbers_may_be_unused(read):
    trips = np.zeros((5, 5))
    trips[0, 4] = 100
    assert warned(read, omx({"am": trips}), zones=(5, 1, 2))[0][1] == [100, 0, 0]
    trips[2, 0] = 1
    assert "is not a zone of the network" in refusal(read, omx({"am": trips}), zones=(5, 1, 2))


def test_without_a_lookup_zones_from_0_are_not_shifted(write):
    links = write("links.csv", "A,B,time,capacity\n0,1,1,9\n1,2,1,9\n2,3,1,9\n3,0,1,9\n")
    path = write("od.omx", omx({"am": DEMAND}))
    network = teq.read_network(links, zones_from=path, through_zones=True)
    assert 'lookup="network"' in refusal(teq.read_demand, path, network)
    network = teq.read_network(links, zones=[0, 1, 2], through_zones=True)
    assert teq.read_demand(path, network, lookup="network").tolist() == DEMAND
