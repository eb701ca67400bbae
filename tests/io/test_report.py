"""What a reading tells beside its result: the kinds and options of messages, and the files."""

import json
from pathlib import Path

import numpy as np
import pytest

import torcheq as teq
from tests.io.samples import LINKS, TNTP_LINKS, TOTALS, TRIPS, refusal, ring
from torcheq.errors import Option
from torcheq.io.networks.files import network_in
from torcheq.io.networks.options import NetworkOptions
from torcheq.io.report import Report
from torcheq.io.source import Source
from torcheq.io.trips import demand_in, read_trips


def opened_by(path, **options):
    report = Report()
    network_in(Source(Path(path), report), NetworkOptions.of(**options))
    assert report.ok
    return report.opened


def test_an_error_keeps_its_kind_its_place_and_the_options_of_all_its_lines(write):
    with pytest.raises(teq.InputError) as caught:
        teq.read_demand(write("od", "o;d;trips\n1;2;1,500\n1;9;4\n"), ring())
    message = caught.value.message
    assert (message.kind, message.place) == ("not a number", "od, line 2")
    options = [part for part in message.parts if isinstance(part, Option)]
    assert options == [
        Option("decimal", "."),
        Option("decimal", ","),
        Option("unreachable", "drop"),
    ]


def test_a_cell_that_looks_like_an_option_stays_text(write):
    with pytest.raises(teq.InputError) as caught:
        teq.read_demand(write("od", TRIPS.replace("30", "matrix=am")), ring())
    assert "'matrix=am'" in caught.value.message.worded(lambda option: "--flag")


def test_a_warning_keeps_its_message_and_points_at_the_call(write):
    links = "from,to,capacity,time\n1,2,9,1\n2,1,0,1\n"
    with pytest.warns(teq.InputWarning) as caught:
        teq.read_network(write("net", links))
    (warning,) = caught
    message = warning.message.message
    assert (message.kind, message.place, warning.filename) == ("links left out", "net", __file__)


def test_every_file_of_a_gmns_folder_that_was_looked_at_counts_as_opened(write):
    files = {
        "link.csv": "from_node_id,to_node_id,capacity,time,geometry_id,allowed_uses\n"
        "1,2,9,1,1,auto\n2,3,9,1,1,auto\n3,1,9,1,1,auto\n",
        "node.csv": "node_id\n1\n2\n3\n",
        "config.csv": "long_length,speed\nkm,kph\n",
        "settings.csv": "anything\n1\n",
        "geometry.csv": 'geometry_id,geometry\n1,"LINESTRING (0 0, 1 1)"\n',
        "zone.csv": "zone_id\n1\n",
        "use_group.csv": "use_group,uses\nauto,car\n",
        "movement.csv": "",
        "demand.csv": TRIPS,  # only its zones are taken
    }
    write("town/notes.txt", "not read")
    paths = {write(f"town/{name}", text) for name, text in files.items()}
    assert opened_by("town") == paths


def test_a_file_that_was_tried_and_not_used_counts_as_opened(write):
    paths = {write("a_net.tntp", TNTP_LINKS), write("a_node.tntp", "nonsense")}
    assert opened_by("a_net.tntp") == paths
    paths = {write("links.csv", LINKS), write("od.csv", TRIPS)}
    assert opened_by("links.csv", zones_from="od.csv") == paths


def test_each_part_of_a_shapefile_counts_as_opened(write):
    raw, shapely = pytest.importorskip("pyogrio.raw"), pytest.importorskip("shapely")
    line = shapely.to_wkb([shapely.LineString([(0, 0), (900, 0)])])
    values = [np.array([value]) for value in (1, 2, 9.0, 1.0)]
    names = ["from_node", "to_node", "capacity", "time"]
    raw.write("roads.shp", line, values, names, geometry_type="LineString", crs="EPSG:32617")
    parts = set(Path().glob("roads.*"))
    assert len(parts) >= 4
    assert opened_by("roads.shp") == parts


def test_departures_and_arrivals_that_are_dropped_are_counted_apart(write):
    report = Report()
    read_trips(Source(write("zones", TOTALS + "9,5,70\n"), report), ring(), unreachable="drop")
    assert (report.dropped, report.dropped_arrivals) == (5, 70)
    assert "5 departures and 70 arrivals were dropped" in str(report.warnings[0])
    report = Report()
    demand_in(Source(write("od", TRIPS + "9,1,5\n"), report), ring(), unreachable="drop")
    assert (report.dropped, report.dropped_arrivals) == (5, 5)


def test_trips_by_class_that_an_earlier_run_left_in_a_folder_are_passed_over(write):
    write("out/demand.csv", TRIPS)
    write("out/demand_by_class.csv", "class,origin,destination,trips\ncar,1,2,7\n")
    write("out/summary.json", json.dumps({"program": "torcheq", "files": ["demand.csv"]}))
    assert "has no column class" in refusal(teq.read_demand, "out", ring(), user_class="car")
    Path("out/summary.json").unlink()
    assert teq.read_demand("out", ring(), user_class="car").sum() == 7
