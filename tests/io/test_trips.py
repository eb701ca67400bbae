import pytest

import torcheq as teq
from tests.io.samples import (
    DEMAND,
    LINKS,
    MATRIX,
    TOTALS,
    TRIPS,
    frame,
    refusal,
    ring,
    warned,
    xlsx,
)

PIVOT = """Sum of trips,Column Labels,,,
Row Labels,1,2,3,Grand Total
1,,1200.5,30,1230.5
2,4500,,,4500
3,,12.25,,12.25
Grand Total,4500,1212.75,30,5742.75
"""
TABLES = {
    "gmns": TRIPS.replace("origin,destination,trips", "o_zone_id,d_zone_id,volume"),
    "taz": TRIPS.replace("origin,destination,trips", "orig_taz,dest_taz,total"),
    "columns in another order": frame(TRIPS).iloc[:, ::-1].to_csv(index=False),
    "list with an index": frame(TRIPS).to_csv(),
    "list with a column of text": frame(TRIPS).assign(mode="car").to_csv(index=False),
    "matrix in another order": "From\\To,3,1,2\n2,0,4500,0\n3,0,0,12.25\n1,30,0,1200.5\n",
    "matrix with dashes": MATRIX.replace(",0", ", - "),
    "matrix with captions": "Origin,Destination\n" + MATRIX,
    "matrix with a zone in its corner": "Zone" + MATRIX,
    "pivot table": PIVOT,
    "matrix with trip ends": PIVOT.replace(",Grand Total", ",Departures")
    .replace("Grand Total", "Arrivals")
    .replace("Row Labels", "Zone"),
    "pivot table in a workbook": xlsx(data=PIVOT),
    "parquet with an index": frame(MATRIX).set_index("Unnamed: 0").rename_axis(None).to_parquet(),
    "parquet with two": frame(TRIPS).set_index(["origin", "destination"]).to_parquet(),
}


@pytest.fixture
def read(write):
    def read(content, network=None, **options):
        return teq.read_demand(write("od", content), network or ring(), **options).tolist()

    return read


@pytest.mark.parametrize("name", TABLES)
def test_lists_and_matrices(read, name):
    assert read(TABLES[name]) == DEMAND


@pytest.mark.parametrize("text", [TRIPS, MATRIX])
def test_trips_follow_the_order_of_the_networks_zones(read, text):
    assert read(text, ring([3, 1, 2])) == [[0, 0, 12.25], [30, 0, 1200.5], [0, 4500, 0]]


def test_zone_ids_match_however_they_are_spelled(read):
    text = "o,d,trips\nnorth\u00a0end,007,1\n7.0,1.10,2\n1.1, North End ,3\n"
    demand = read(text, ring(["North End", 7, "1.10", "1.1"]))
    assert demand == [[0, 1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 0], [3, 0, 0, 0]]


def test_ids_that_look_like_decimals_stay_apart(read):
    assert read("o,d,trips\n1.10,1.1,2\n", ring(["1.1", "1.10"])) == [[0, 0], [2, 0]]


def test_a_column_of_a_list_is_chosen_by_name(read):
    text = "o,d,cars,trucks\n1,2,90,10\n"
    assert "Choose one of 'cars', 'trucks' with matrix=" in refusal(read, text)
    assert read(text, matrix="Trucks")[0][1] == 10
    assert "has no column 'vans' to read as trips" in refusal(read, text, matrix="vans")


@pytest.mark.parametrize(
    ("text", "total", "told"),
    [
        (",1,2\n1,0,5\n2,6,0\n", 11, "has no row or no column for zone 3"),
        (
            ",1,2,3,4\n1,0,5,0,0\n2,0,0,0,0\n3,0,0,0,0\n4,0,0,0,0",
            5,
            "It has no trips, and was left",
        ),
    ],
)
def test_a_matrix_of_other_zones_is_told(read, text, total, told):
    demand, text = warned(read, text)
    assert sum(map(sum, demand)) == total
    assert told in text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TRIPS.replace("3,2,", "9,2,"), "line 5: origin 9 is not a zone of the network"),
        (MATRIX.replace("3\n", "9\n").replace("\n3", "\n9"), "zone 9 is not a zone of the network"),
        (MATRIX.replace("4500", "-1"), "line 3: the cell from zone 2 to zone 1 is -1"),
        (MATRIX.replace("4500", "n/a"), "line 3: the cell from zone 2 to zone 1 is 'n/a'"),
        (MATRIX.replace("\n3,", "\n2,"), "line 4: zone 2 has two rows"),
        (MATRIX[: MATRIX.index("\n3")], "has 3 columns but only 2 rows, so it is truncated"),
        ("1,2,3\n2,1,5\n3,1,7\n", "has no header"),
        ("0,1,2\n1,2,5\n2,1,7\n", "has no header"),
        ("Mill,Quay,5\nHill,Dale,7\n", "is not a list of trips"),
        ("0,100\n100,0\n", "zone 100 is not a zone of the network"),
        (LINKS, "holds links, not trips. Check the order"),
        (TOTALS, "holds zone totals"),
    ],
)
def test_unusable_trips_say_why(read, text, cause):
    assert cause in refusal(read, text)


def test_swapped_arguments_are_recognised(write):
    path = write("od", TRIPS)
    assert "Check the order of the arguments" in refusal(teq.read_demand, ring(), path)
    assert "must be a Network, not str" in refusal(teq.read_demand, path, "net.tntp")


def test_totals_are_the_sums_of_any_trips(write):
    path = write("od", TRIPS + "3,3,100\n")
    assert [end[2] for end in teq.read_totals(path, ring())] == [112.25, 130]
    assert [end[2] for end in teq.read_totals(path, ring(), intrazonal=False)] == [12.25, 30]


def test_a_table_of_totals_has_each_zone_once(write):
    text = "TAZ,Productions,Attractions\n3,5,6\n1,6,5\n"
    totals, told = warned(teq.read_totals, write("zones", text), ring())
    assert [end.tolist() for end in totals] == [[6, 0, 5], [5, 0, 6]]
    assert "has no row for zone 2" in told
    message = refusal(teq.read_totals, write("zones", text + "03,1,1\n"), ring())
    assert "zone 03 on line 4 is also on line 2" in message


def test_unequal_totals_are_refused_until_one_side_is_chosen(write):
    path = write("zones", TOTALS.replace("3,12.25", "3,500"))
    totals = teq.read_totals(path, network := ring())
    assert 'balance="departures"' in refusal(teq.two_stage, network, *totals, gamma=5.0)
    result = teq.two_stage(network, *totals, gamma=5.0, balance="departures", gap=1e-4)
    assert result.demand.sum(1).tolist() == pytest.approx([1230.5, 4500, 500])


def test_a_matrix_may_spell_its_rows_and_columns_in_different_cases(read):
    text = "ZONE,CENTRE,MILL\nCentre,0,5.5\nMill,2,0\n"
    assert read(text, ring(["Mill", "Centre"])) == [[0, 2], [5.5, 0]]


@pytest.mark.parametrize("text", [TRIPS + "1,8,{}\n", MATRIX + "8,0,{},0\n"])
def test_an_unknown_zone_is_refused_only_for_trips_that_may_not_be_dropped(read, text):
    demand, told = warned(read, text.format(0))
    assert demand == DEMAND and "zone 8 is not a zone" in told and "It has no trips" in told
    assert 'unreachable="drop" leaves its trips out' in refusal(read, text.format(5))
    demand, told = warned(read, text.format(5), unreachable="drop")
    assert demand == DEMAND and "Its 5 trips were dropped" in told


BY_PERIOD = "o,d,{},trips\n1,2,AM,10\n1,2,MD,15\n2,1,am,1\n"


@pytest.mark.parametrize(
    ("text", "cause", "options", "trips"),
    [
        (TRIPS + "1,2,5\n", "on line 6 is also on line 2", {"ignore": ["repeats"]}, 1205.5),
        (PIVOT.replace(",1230.5", ",2000"), "not the sums", {"ignore": ["totals"]}, 1200.5),
        ("To/From" + MATRIX, "may be destinations", {"columns": {"origin": "rows"}}, 1200.5),
        ("destination" + MATRIX, "its corner says", {"columns": {"origin": "columns"}}, 4500),
        ("o,d,trips,Weight\n1,2,3,4\n", "'Weight' was not read", {"ignore": ["weight"]}, 3),
        ("o,d,volume,total\n1,2,3,4\n", "two columns", {"columns": {"trips": "total"}}, 4),
        (BY_PERIOD.format("period"), "holds 'am', 'MD'", {"where": {"period": "md"}}, 15),
        (BY_PERIOD.format("Year"), "Pick the rows with where=", {"ignore": ["year"]}, 25),
        (BY_PERIOD.format("slice"), "is also on line 2", {"where": {"slice": "AM"}}, 10),
        ("2,1,9\n1,2,7\n", "has no header", {"header": ["destination", "origin", "trips"]}, 9),
        ("1 2 7\n2 1 9\n", "has no header", {"header": "origin,destination,trips"}, 7),
        ("i,j,DA,SA\n1,2,90,30\n", "Choose one of 'DA', 'SA'", {"matrix": "SA"}, 30),
        (
            "P,A,car\n1,2,8\n",
            "Say which column is which with columns=",
            {"columns": {"origin": "P", "destination": "A", "trips": "car"}},
            8,
        ),
    ],
)
def test_what_is_in_doubt_is_refused_until_an_option_settles_it(read, text, cause, options, trips):
    assert cause in refusal(read, text)
    assert read(text, **options)[0][1] == trips


def test_periods_are_not_added_to_their_own_total(read):
    text = "o,d,period,trips\n1,2,Total,25\n1,2,AM,10\n1,2,MD,15\n"
    assert "on line 3 is also on line 2" in refusal(read, text, ignore=["period"])


def test_a_waived_column_does_not_hide_a_row_that_is_there_twice(read):
    text = BY_PERIOD.format("period") + "1,2,AM,10\n"
    assert "on line 5 is also on line 2" in refusal(read, text, ignore=["period"])


@pytest.mark.parametrize("options", [{"where": {"period": "AM"}}, {"columns": {"trip": "trips"}}])
@pytest.mark.parametrize("text", [TRIPS, MATRIX])
def test_a_choice_that_the_file_cannot_follow_is_refused(read, text, options):
    assert "has no use for" in refusal(read, text, **options)


def test_the_columns_of_totals_can_be_named(write):
    path = write("zones.csv", "Z,HBW_P,HBW_A,POP\n1,5,0,9\n2,0,3,9\n3,0,2,9\n")
    columns = {"zone": "Z", "departures": "HBW_P", "arrivals": "HBW_A"}
    totals = teq.read_totals(path, ring(), columns=columns)
    assert [end.tolist() for end in totals] == [[5, 0, 0], [0, 3, 2]]


def test_a_frame_is_matched_by_its_labels():
    network = ring(["Mill", "Quay"])
    labelled = frame("zone, Quay, Mill\nQuay, 0, 700\nMill, 50, 0\n").set_index("zone")
    assert teq.assign(network, labelled).demand.tolist() == [[0, 50], [700, 0]]
    misspelt = labelled.rename(columns={" Quay": "Key"})
    assert "are labelled Key, Mill" in refusal(teq.assign, network, misspelt)
    assert "Label both" in refusal(teq.assign, network, labelled.reset_index(drop=True))
