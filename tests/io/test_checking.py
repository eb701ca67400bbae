from pathlib import Path

from click.testing import CliRunner

from tests.io.samples import LINKS, TNTP_LINKS, TNTP_TRIPS, TOTALS, TRIPS, xlsx
from tests.support import check, shared
from torcheq.cli import main


def assert_errors(report, *causes):
    """The report has these errors, in this order, and no others."""
    assert len(report.errors) == len(causes), report.errors
    for error, cause in zip(report.errors, causes, strict=True):
        assert cause in str(error)


def test_sound_files_are_described(write):
    links = "from,to,capacity,length_km,speed_kph,note\n1,2,9,1,60,a\n2,3,9,2,60,b\n3,1,9,3,60,c\n"
    text = str(check(write("links.csv", links + "3,4,9,3,60,d\n"), write("od.csv", TRIPS)))
    for fact in [
        "3 zones, 4 nodes, 4 links",
        "free_flow_time from lengths in km and speeds in km/h",
        "columns not used: note",
        "routes may pass through every zone",
        "nodes with no way out: 4",
        "trips: 5,742.75, of which 0 stay in their zone",
        "No errors.",
    ]:
        assert fact in text


def test_every_fault_of_two_tntp_files_is_listed(write):
    links = TNTP_LINKS.replace("1800", "x").replace("2.25", "-1").replace("LINKS> 3", "LINKS> 5")
    trips = TNTP_TRIPS.replace("1200.5;", "many; 7 : 1; 1 : ?;").replace("4500", "-1")
    assert_errors(
        check(write("net", links), write("od", trips)),
        "net, line 4: declares 5 links",
        "net, line 8: capacity is 'x'",
        "net, line 9: link 2 (2 -> 3) has free_flow_time -1",
        "od, line 6: cannot read '2 : many'",
        "od, line 6: cannot read '1 : ?'",
        "od, line 8: the number of trips is -1",
        "od, line 6: destination zone 7 is not a zone",
    )


def test_a_missing_column_hides_no_other_fault(write):
    assert_errors(
        check(write("net", "from,to,alpha\n1,2,-1\n2,3\n"), write("od", "o,d,trips\n2,1,5\n1,2,x")),
        "line 3: has 2 cells",
        "has no column free_flow_time",
        "has no column capacity",
        "line 2: link 1 (1 -> 2) has alpha -1",
        "od, line 3: trips is 'x'",
        "5 trips have no route: zone 2 to zone 1",
    )


def test_trips_are_checked_even_without_a_network(write):
    report = check("nothing.csv", write("od", TRIPS.replace("30", "-30")))
    assert_errors(report, "nothing.csv: no such file", "od, line 3: trips is -30")


def test_without_trips_a_missing_route_is_a_warning(write):
    report = check(write("net", LINKS.replace("3,1,", "1,3,")))
    assert report.ok
    assert "no route leads from zone 2 to zone 1, zone 3 to zone 1" in str(report.warnings[0])


def test_totals_must_be_equal_and_possible(write):
    assert_errors(check(write("net", LINKS), write("zones", TOTALS)))
    unequal = write("unequal", TOTALS.replace("12.25", "99"))
    assert_errors(check("net", unequal), 'balance="departures"')
    one_way = write("net", LINKS.replace("3,1,", "1,3,"))
    assert_errors(check(one_way, "zones"), "No matrix meets the totals")


def test_munich_is_listed_by_line():
    path = shared("data/Munich/munich_net.tntp")
    endless = [
        n for n, line in enumerate(path.read_text().split("\n"), 1) if "\tinf" in line.lower()
    ]
    text = str(check(path, path.with_name("munich_trips.tntp")))
    assert len(endless) == 97
    assert "lines 1345-1417, 1419-1442 have an infinite time, so they are closed" in text
    assert "line 1418 have no capacity" in text
    assert "trips have no route" in text


def test_blank_trips_add_nothing_to_the_total(write):
    report = check(write("net", LINKS), write("od", "o,d,trips\n1,2,100\n2,1,\n1,3,\n3,1,50\n"))
    assert_errors(report, "line 3: trips is blank", "line 4: trips is blank")
    assert "trips: 150," in str(report)


def test_what_was_read_and_what_was_not(write):
    Path("town").mkdir()
    write("town/link.csv", "link_id,from_node_id,to_node_id,capacity,vdf_fftt\n1,1,2,9,1\n")
    write("town/node.csv", "node_id,zone_id,colour\n1,1,red\n2,2,blue\n")
    write("town/poi.csv", "name\nmill\n")
    trips = write("od", xlsx(trips="o,d,trips\n1,2,5\n", notes="by,on\nme,May\n"))
    counts = write("counts", "link,count,class,screenline\n1,4,all,River\n")
    text = str(check("town", trips, counts=counts))
    for fact in [
        "vdf_fftt (as free_flow_time)",
        "columns not used: colour.",
        "files not read: poi.csv.",
        "read the sheet 'trips', and not 'notes'.",
        "counts of all traffic: 1, of which 0 are two-way",
        "screenlines: River.",
    ]:
        assert fact in text
    tagged = write("net", TNTP_LINKS.replace("<END", "<PEAK HOUR> 8\n<END"))
    assert "tags not used: <PEAK HOUR>." in str(check(tagged))


def test_the_command_groups_messages_unless_all_are_asked_for(write):
    write("net", LINKS + "".join(f"1,{n},many,1\n" for n in range(4, 104)))
    write("counts", "link,count\n1,-4\n")
    few, every = (
        CliRunner().invoke(main, ["check", "net", "--counts", "counts", *flags])
        for flags in ([], ["--all"])
    )
    assert few.exit_code == every.exit_code == 2
    assert (few.output.count("'many'"), every.output.count("'many'")) == (3, 100)
    assert "There are 100 like this, on lines 5-104." in few.output
    assert "counts, line 2: count is -4" in few.output
