"""GIS layers, written by GDAL or as plain JSON."""

import gzip
import json
import sqlite3
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import torcheq as teq
from tests.io.samples import closed_nodes, refusal, roads, warned
from torcheq.cli import main

pyogrio, shapely = pytest.importorskip("pyogrio"), pytest.importorskip("shapely")
pytestmark = pytest.mark.usefixtures("write")

UTM = "EPSG:32617"
PLACES = {1: (500_000, 0), 2: (503_000, 4000), 3: (503_000, 0)}
LINES = [
    [PLACES[1], PLACES[2]],
    [PLACES[1], (501_500, -2000), PLACES[3]],
    [PLACES[2], PLACES[3]],
]
FIELDS = {
    "link_id": [10, 20, 30],
    "a_node": [1, 1, 2],
    "b_node": [2, 3, 3],
    "direction": [0, 1, -1],
    "name": ["Côte", None, "Quay"],
    "capacity_ab": [1000, 900, np.nan],
    "capacity_ba": [800, np.nan, 700],
    "travel_time_ab": [10, 4, np.nan],
    "travel_time_ba": [12, np.nan, 5],
}
ROADS = [(1, 2, 1000, 10), (1, 3, 900, 4), (3, 2, 700, 5), (2, 1, 800, 12)]
NODES = {"node_id": [1, 2, 3], "is_centroid": [1, 1, 0], "osm_id": [7, 8, 9]}


def save(path, fields=FIELDS, shapes=None, layer=None, crs=UTM, **options):
    shapes = list(map(shapely.LineString, LINES)) if shapes is None else shapes
    columns = [np.array(cells) for cells in fields.values()]
    columns = [cells.astype(object) if cells.dtype.kind == "U" else cells for cells in columns]
    with warnings.catch_warnings(action="ignore"):  # of names that are cut
        pyogrio.raw.write(
            path,
            shapely.to_wkb(shapes),
            columns,
            list(fields),
            layer=layer,
            crs=crs,
            geometry_type=shapes[0].geom_type,
            **options,
        )
    return path


def save_nodes(path, fields=NODES, **options):
    return save(path, fields, shapely.points(list(PLACES.values())), **options)


def zipped(path, pattern):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for part in Path().glob(pattern):
            archive.write(part, f"export/{part}")
    return path


def read(path, **options):
    return warned(teq.read_network, path, **options)[0]


def without(*names):
    return {name: cells for name, cells in FIELDS.items() if not name.startswith(names)}


@pytest.mark.parametrize("path", ["links.shp", "links.dbf", ".", "all.zip", "m.gpkg", "m.sqlite"])
def test_each_format_gives_the_same_network(path):
    if path.startswith("m."):
        save_nodes(save(path, layer="roads"), layer="junctions", append=True)
    else:
        save("links.shp"), save_nodes("nodes.shp"), zipped("all.zip", "*s.*")
        assert "the name travel_tim is cut short" in refusal(teq.read_network, path)
    cut = {"free_flow_time_ab": "travel_tim", "free_flow_time_ba": "travel_t_1"}
    network = read(path, columns=None if path.startswith("m.") else cut)
    assert (roads(network), network.link_ids) == (ROADS, (10, 20, 30, "10:back"))
    assert (network.zone_ids, closed_nodes(network)) == ((1, 2), [1, 2])
    assert network.length.tolist() == [5000, 5000, 4000, 5000]
    features = network._features
    assert (features.crs, features.length_unit) == (UTM, "m")
    assert features.names == ("Côte", None, "Quay", "Côte")
    starts = features.points[features.first_point[:-1]]
    assert starts.tolist() == network.coordinates[network.tail].tolist()


def geojson(lines, properties, **more):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "LineString", "coordinates": line},
            "properties": p,
        }
        for line, p in zip(lines, properties, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def test_geojson_is_measured_on_the_ellipsoid(write):
    link = {"from": "Mill", "to": "Quay", "capacity": "900", "speed_kph": 60, "length": None}
    text = geojson([[[0, 0, 5], [0.1, 0, 5]]], [link])
    for path in write("a.json", text), write("a.geojson.gz", gzip.compress(text.encode())):
        network = teq.read_network(path)
        # A degree of the equator is 2π × 6378.137 km / 360.
        assert roads(network) == [("Mill", "Quay", 900, pytest.approx(11.1319491))]
        assert network._features.crs == "EPSG:4326"


def test_geojson_that_is_projected_needs_its_system(write):
    link = {"from": 1, "to": 2, "capacity": 900, "speed_kph": 60}
    assert "Give their crs=" in refusal(teq.read_network, write("a", geojson(LINES[:1], [link])))
    assert teq.read_network("a", crs=32617).free_flow_time.item() == 5
    assert "no longitudes and latitudes" in refusal(teq.read_network, "a", crs=4326)
    assert "'UTM 99' is not known" in refusal(teq.read_network, "a", crs="UTM 99")
    network = read(save("b.geojson"))
    assert (roads(network), network._features.crs) == (ROADS, UTM)


@pytest.mark.parametrize(
    ("crs", "line", "metres"),
    [
        ("EPSG:3735", [(1_500_000, 1_000_000), (1_503_937, 1_000_000)], 1200),  # US survey feet
        ("EPSG:3857", [(0, 8_399_738), (2000, 8_399_738)], 1002.5),  # Mercator at 60° north
    ],
)
def test_lengths_are_those_on_the_ground(crs, line, metres):
    fields = {"a": [1], "b": [2], "cap": [9], "time": [1]}
    network = read(save("a.gpkg", fields, [shapely.LineString(line)], crs=crs))
    assert network.length.item() == pytest.approx(metres, rel=1e-4)


def test_a_blank_length_is_measured_in_the_unit_of_the_others():
    fields = without("travel") | {"length": [5.1, np.nan, 4], "speed_kph": [60, 60, 60]}
    assert "length_unit=" in refusal(teq.read_network, save("a.gpkg", fields))
    network = teq.read_network("a.gpkg", length_unit="km")
    assert network.free_flow_time.tolist() == pytest.approx([5.1, 5, 4, 5.1])


def test_the_parts_of_a_line_are_put_in_order():
    line = shapely.MultiLineString([LINES[1][1:], LINES[1][:2]])
    network = read(save("a.gpkg", {"a": [1], "b": [3], "cap": [9], "time": [1]}, [line]))
    assert network._features.points.tolist() == [list(point) for point in LINES[1]]


def test_lines_without_nodes_are_joined_at_their_ends():
    lines = [LINES[0], LINES[1], [(503_000.01, 4000), PLACES[3]]]
    save("roads.gpkg", without("a_node", "b_node"), list(map(shapely.LineString, lines)))
    assert roads(teq.read_network("roads.gpkg")) == ROADS
    to_degrees = pytest.importorskip("pyproj").Transformer.from_crs(UTM, 4326, always_xy=True)
    points = [shapely.Point(to_degrees.transform(*PLACES[node])) for node in (2, 1)]
    save("zones.geojson", {"TAZ": [8, 7]}, points, crs="EPSG:4326")
    network = read("roads.gpkg", nodes="zones.geojson", columns={"zone": "TAZ"})
    assert network.zone_ids == (7, 8)
    assert teq.skim(network, network.free_flow_time).tolist() == [[0, 9], [12, 0]]


def test_a_line_that_stops_short_is_asked_about():
    lines = [LINES[0], LINES[1], [(503_000, 3990), PLACES[3]]]
    save("roads.gpkg", without("a_node", "b_node"), list(map(shapely.LineString, lines)))
    assert "rows 1, 3 end just short" in refusal(teq.read_network, "roads.gpkg")
    assert read("roads.gpkg", ignore="gaps").num_nodes == 4


def test_a_layer_is_chosen():
    save(save("a.gpkg", layer="base"), FIELDS | {"link_id": [4, 5, 6]}, layer="plan", append=True)
    assert "'base', 'plan'. Choose with layer=" in refusal(teq.read_network, "a.gpkg")
    assert read("a.gpkg", layer="Plan").link_ids[:3] == (4, 5, 6)
    save("a.gpkg", layer="connectors", append=True)
    assert "'connectors' cannot be read" in refusal(teq.read_network, "a.gpkg", layer="plan")
    assert "has no layer 'x'" in refusal(teq.read_network, "a.gpkg", layer="x")
    assert "row 1 is a Point" in refusal(teq.read_network, save_nodes("nodes.shp"))


def test_the_key_of_a_geopackage_may_be_the_id():
    assert read(save("a.gpkg", layer_options={"FID": "link_id"})).link_ids[:3] == (10, 20, 30)


def test_a_fraction_in_a_column_of_integers_is_kept():
    path = save("a.sqlite", without("capacity") | {"capacity": [1, 2, 3]})
    with closing(sqlite3.connect(path)) as database:
        database.executescript("UPDATE a SET capacity = 1.5; DELETE FROM a WHERE link_id = 20;")
    network = read(path)
    assert (network.capacity.tolist(), network.length.tolist()) == ([1.5] * 3, [5000, 4000, 5000])


def test_edits_that_are_still_in_the_log_are_read():
    with closing(sqlite3.connect(save("a.gpkg", layer_options={"SPATIAL_INDEX": "NO"}))) as editor:
        editor.executescript("PRAGMA journal_mode = WAL; UPDATE a SET capacity_ab = 5;")
        assert read("a.gpkg").capacity[0] == 5
    assert read("a.gpkg").capacity[0] == 5


@pytest.fixture
def project():
    Path("model").mkdir()
    path = "model/project_database.sqlite"
    fields = without("travel") | {
        "distance": [5000, 1000, 1000],
        "modes": ["ct", "cT", "cT"],
        "link_type": ["primary", "lane", "lane"],
        "capacity_ab": [1000, np.nan, np.nan],
        "speed_ab": [50, np.nan, np.nan],
        "speed_ba": [np.nan, np.nan, 60],
    }
    save_nodes(save(path, fields, layer="links"), layer="nodes", append=True)
    with closing(sqlite3.connect(path)) as database:
        database.executescript("""
            CREATE TABLE modes (mode_name, mode_id);
            INSERT INTO modes VALUES ('car', 'c'), ('transit', 't'), ('trucks', 'T');
            CREATE TABLE link_types (link_type, lanes, lane_capacity, speed);
            INSERT INTO link_types VALUES ('lane', 2, 450, 10), ('primary', NULL, NULL, NULL);
            CREATE TABLE turn_restrictions (from_node, via_node, to_node, penalty, modes);
            INSERT INTO turn_restrictions VALUES (1, 3, 2, NULL, 'ct'), (2, 1, 3, 1, 't');
        """)
    return "model"


def test_an_aequilibrae_project(project):
    message = refusal(teq.read_network, project)
    assert "differ by mode" in message and "typical=True" in message
    network, _ = warned(teq.read_network, project, typical=True, ignore=["turn-modes"])
    assert network.capacity.tolist() == [1000, 900, 700, 800]
    assert network.free_flow_time.tolist() == pytest.approx([6, 100 / 60, 1, 5])
    assert (network.zone_ids, network.turn_penalty.tolist()) == ((1, 2), [np.inf])
    network = read(f"{project}/project_database.sqlite", turns=False, typical=True)
    flows = teq.assign(network, [teq.UserClass("transit", [[0, 9], [0, 0]])]).flows
    assert flows.tolist() == [9, 0, 0, 0]


@pytest.mark.parametrize(("allowed", "cost"), [("0", 11.5), ("1", 4.5)])
def test_a_project_forbids_u_turns_and_has_tolls(allowed, cost):
    """The turn 1 - 2 - 3 is banned. A U-turn at 4 dodges that, and the link 1 - 3 is long."""
    fields = {
        "a_node": [1, 2, 2, 1],
        "b_node": [2, 3, 4, 3],
        "direction": [1, 1, 0, 1],
        "travel_time": [1, 1, 1, 10],
        "capacity": [9] * 4,
        "fixed_cost": [1, 0, 0, 3],
    }
    path = save("p.sqlite", fields, [shapely.LineString(LINES[0])] * 4, layer="links")
    save_nodes(path, NODES | {"is_centroid": [1, 0, 1]}, layer="nodes", append=True)
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"""
            CREATE TABLE modes AS SELECT 'car' AS mode_name, 'c' AS mode_id;
            CREATE TABLE about AS SELECT 'allow_uturns' AS infoname, '{allowed}' AS infovalue;
            CREATE TABLE turn_restrictions (from_node, via_node, to_node, penalty, modes);
            INSERT INTO turn_restrictions VALUES (1, 2, 3, NULL, 'c');
        """)
    assert "toll_factor=" in refusal(teq.read_network, path)
    result = teq.assign(read(path, toll_factor=0.5), [[0, 1e-3], [0, 0]])
    assert result.skims[0, 1].item() == pytest.approx(cost)


def test_one_command_assigns_a_project(project, write):
    write("trips.csv", "o,d,trips\n1,2,10\n")
    with closing(sqlite3.connect(f"{project}/project_database.sqlite")) as database:
        database.executescript("UPDATE links SET speed_ba = 60")
    command = ["assign", project, "trips.csv", "--out", "out", "--layer", "links", "--no-turns"]
    run = CliRunner().invoke(main, [*command, "--column", "modes=,length=distance"])
    assert run.exit_code == 0, run.output
    assert pd.read_csv("out/links.csv")["flow"].tolist() == [0, 10, 10, 0]
    assert (
        "write it as in capacity=CAP"
        in CliRunner().invoke(main, [*command, "--column", "x"]).output
    )


@pytest.mark.parametrize("cut", ["a.shp", "a.shx", "a.dbf", "a.zip", "a.gpkg", "a.geojson"])
def test_a_cut_file_is_refused(cut):
    path = save("a.shp" if cut[2:] in ("shx", "dbf", "zip") else cut)
    path = zipped(cut, "a.[sdp]*") if cut == "a.zip" else path
    whole = Path(cut).read_bytes()
    for size in 0, 3, 50, len(whole) // 2, len(whole) - 9:
        Path(cut).write_bytes(whole[:size])
        message = refusal(teq.read_network, path)
        assert "cut short" in message or "is empty" in message


def test_a_shapefile_needs_its_other_files():
    Path(save("a.shp")).with_suffix(".dbf").unlink()
    assert "needs its .dbf file" in refusal(teq.read_network, "a.shp")


@pytest.mark.parametrize("path", ["a.shp", "a.zip", "a.gpkg", "a.geojson"])
def test_an_oversized_file_is_refused(path, monkeypatch):
    fields = {name: cells * 4000 for name, cells in FIELDS.items()}
    save(path.replace("zip", "shp"), fields, list(map(shapely.LineString, LINES)) * 4000)
    zipped("a.zip", "a.[sdp]*")
    monkeypatch.setenv("TORCHEQ_MAX_MB", "1")
    assert "size limit of 1 MB" in refusal(teq.read_network, path)


def test_a_file_cannot_send_the_reader_to_another(write):
    other = Path(save("other.gpkg")).resolve()
    pointer = (
        f"<OGRVRTDataSource><OGRVRTLayer name='other'><SrcDataSource>{other}</SrcDataSource>"
        "</OGRVRTLayer></OGRVRTDataSource>"
    )
    for name in "a.gpkg", "a.geojson", "a.zip":
        assert "damaged, cut short or not" in refusal(teq.read_network, write(name, pointer))
    with closing(sqlite3.connect(other)) as database:
        database.execute("CREATE VIEW links AS SELECT * FROM other WHERE link_id = 10")
    assert roads(read(other)) == ROADS
