"""Tables with a class column, and columns that would change what a count means."""

import pytest

import torcheq as teq
from tests.io.samples import refusal

LINKS = "id,from,to,capacity,time\nA,1,2,9,1\nB,2,1,9,1\n"
TRIPS = "class,origin,destination,trips\ncar,1,2,5\ntruck,2,1,3\n"


@pytest.fixture
def network(write):
    return teq.read_network(write("links.csv", LINKS), zones=[1, 2])


@pytest.mark.parametrize("column", ["class", "User class", "vehicle_type", "mode"])
def test_trips_are_read_by_class_and_never_added_in_silence(write, network, column):
    path = write("trips.csv", TRIPS.replace("class", column))
    assert "holds 'car', 'truck'. Name a class" in refusal(teq.read_demand, path, network)
    total = teq.read_demand(path, network, ignore=[column])
    assert total.tolist() == [[0, 5], [3, 0]]
    assert teq.read_demand(path, network, user_class="Truck").tolist() == [[0, 0], [3, 0]]
    assert teq.read_demand(path, network, user_class="all").equal(total)
    assert "no rows of the class 'bus'" in refusal(teq.read_demand, path, network, user_class="bus")


def test_a_class_is_one_however_it_is_typed_and_a_row_of_totals_is_none(write, network):
    path = write("trips.csv", f"{TRIPS}Car.,2,1,1\nｃａｒ,1,1,2\nTotal,6,5,11\n")
    assert teq.read_demand(path, network, user_class="car").tolist() == [[2, 5], [1, 0]]
    assert teq.read_demand(path, network, user_class="all").sum() == 11


def test_zone_totals_are_read_by_class(write, network):
    rows = "1,car,5,1\n2,car,1,5\n1,truck,2,0\n2,truck,0,2\n"
    path = write("zones.csv", f"zone,class,departures,arrivals\n{rows}")
    assert teq.read_totals(path, network, user_class="truck")[0].tolist() == [2, 0]
    assert "Name a class" in refusal(teq.read_totals, path, network)
    assert teq.read_totals(path, network, user_class="all")[0].tolist() == [7, 1]


def test_rows_without_the_class_asked_for_are_refused(write, network):
    path = write("trips.csv", f"{TRIPS},1,2,9\n")
    assert "no class is named on line 4" in refusal(
        teq.read_demand, path, network, user_class="car"
    )
    assert teq.read_demand(path, network, user_class="car", ignore=["blank-class"]).sum() == 5
    path = write("trips.csv", TRIPS.replace("class", "kind"))
    assert "has no column class" in refusal(teq.read_demand, path, network, user_class="car")


def test_a_count_of_one_class_is_never_all_traffic_in_silence(write, network):
    path = write("counts.csv", "class,link,count\ntruck,A,2\ntruck,B,3\nall,A,9\n")
    assert "Choose rows with user_class=" in refusal(teq.read_counts, path, network)
    assert teq.read_counts(path, network, user_class="all").nan_to_num(-1).tolist() == [9, -1]
    assert teq.read_counts(path, network, user_class="truck").tolist() == [2, 3]
    path = write("counts.csv", "class,link,flow\narterial,A,2\narterial,B,3\n")
    for reader in teq.read_counts, teq.read_flows:
        assert "'class' holds 'arterial'" in refusal(reader, path, network)
        assert reader(path, network, ignore=["class"]).tolist() == [2, 3]


@pytest.mark.parametrize("column", ["direction", "Weight", "period", "count_year", "pce"])
def test_a_column_that_may_change_a_count_must_be_waived(write, network, column):
    path = write("counts.csv", f"link,count,{column},Site name,notes\nA,2,1,x,y\nB,3,2,x,y\n")
    assert f"column '{column}'" in refusal(teq.read_counts, path, network)
    assert teq.read_counts(path, network, ignore=[column]).tolist() == [2, 3]
