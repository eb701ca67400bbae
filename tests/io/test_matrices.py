from math import inf

import pytest

import torcheq as teq
from tests.io.samples import omx, refusal, ring, warned, xlsx
from torcheq.io.matrices import mode_costs_in, pair_values_in
from torcheq.io.report import reading
from torcheq.io.source import Source

MATRIX = ",2,1\n2,0,\n1,-3.5,999999\n"
FORMS = {
    "matrix": MATRIX,
    "workbook": xlsx(costs=MATRIX),
    "list": "origin,destination,cost\n2,2,0\n1,02,-3.5\n1,1,inf\n",
    "list with a blank": "o,d,bus minutes\n2,2,0\n2,1,\n1,2,-3.5\n1,1,inf\n",
    "list with NaN": "o,d,k\n2,2,0\n2,1,NaN\n1,2,-3.5\n1,1,inf\n",
    "matrix with NA": MATRIX.replace("0,\n", "0,NA\n"),
    "omx": omx({"m": [[0, -1], [-3.5, inf]]}, {"z": [2, 1]}, attributes=[("data/m", "NA", -1)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_missing_cost_is_not_a_number_until_it_is_given_one(write, form):
    path = write("costs", FORMS[form])
    (values, zones), told = warned(teq.read_matrix, path)
    assert zones == (2, 1) and values.isnan().tolist() == [[False, True], [False, False]]
    assert "from zone 2 to zone 1. They were read as NaN" in told
    values, zones = teq.read_matrix(path, ring(), missing=7)
    assert zones == (1, 2, 3) and values.tolist() == [[inf, -3.5, 7], [7, 0, 7], [7, 7, 7]]


def test_pairs_that_do_not_fit_are_told(write):
    def read(text):
        return teq.read_matrix(write("k", "o,d,k\n" + text), ring(), missing=1)

    assert "zone 9 is not a zone of the network" in warned(read, "1,2,3\n9,1,2\n")[1]
    assert "has none of the network's zones" in refusal(read, "8,9,2\n")
    assert "line 3: the pair from zone 1 to zone 2 is also" in refusal(read, "1,2,3\n1,2,4\n")
    assert "line 2: k is 'x'" in refusal(read, "1,2,x\n")


def bus_costs(path, **options):
    with reading() as report:
        return mode_costs_in(Source(path, report, **options), ring([1, 2])).tolist()


@pytest.mark.parametrize("mark", [0, -1])
def test_a_mode_that_costs_nothing_between_zones_is_in_doubt(write, mark):
    path = write("bus.omx", omx({"bus": [[0, 20], [mark, 0]]}))
    assert "cost 0 or less: 1, such as that from zone 2 to zone 1" in refusal(bus_costs, path)
    assert bus_costs(path, zeros="missing") == [[inf, 20], [inf, inf]]
    assert bus_costs(path, zeros=["missing", "bus.omx:real"]) == [[0, 20], [mark, 0]]


@pytest.mark.parametrize("mark", [-3.4028234663852886e38, 1e20, 999999])
def test_a_packages_mark_for_no_service_is_no_cost(write, mark):
    assert bus_costs(write("bus.omx", omx({"bus": [[0, 20], [mark, 0]]}))) == [[0, 20], [inf, 0]]


def test_a_list_of_costs_for_several_modes_needs_a_choice(write):
    path = write("costs.csv", "P,A,mode,ivt,fare\n1,2,bus,5,1\n1,2,rail,3,2\n")
    columns = {"origin": "P", "destination": "A", "cost": "ivt"}
    assert "holds 'bus', 'rail'" in refusal(bus_costs, path, columns=columns)
    assert bus_costs(path, columns=columns, where={"mode": "rail"}) == [[inf, 3], [inf, inf]]


def test_a_factor_of_0_stays_whatever_is_said_of_a_modes_zeros(write):
    with reading() as report:
        source = Source(write("k.csv", "o,d,k\n1,2,0\n2,1,3\n"), report, zeros="missing")
        assert pair_values_in(source, ring([1, 2]), missing=1).tolist() == [[1, 0], [3, 1]]
