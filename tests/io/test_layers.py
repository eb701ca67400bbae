import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import torcheq as teq
from tests.support import build, trips
from torcheq.network.network import Features

pyogrio = pytest.importorskip("pyogrio")
shapely = pytest.importorskip("shapely")

RADIUS = 6_378_137  # of the sphere of the web's Mercator projection, EPSG:3857
POINTS = [[1.0e6, 6.0e6], [1.002e6, 6.0e6], [np.nan, np.nan]]
BEND = np.array([POINTS[0], [1.001e6, 6.001e6], POINTS[1]])


def solved(crs):
    """A link with a bend, a straight one, and one that has no place."""
    network = build([(1, 2, 5, 100), (2, 1, 6, 200), (2, 3, 7, 300)], zones=2)
    network = network.replace(
        coordinates=torch.tensor(POINTS, dtype=torch.float64),
        link_ids=("=1+1", 2, (3, 4)),
        link_type=("ring", 2, None),
    )
    features = Features(("Große Straße", None, None), BEND, np.array([0, 3, 3, 3]), crs)
    return teq.assign(replace(network, _features=features), trips(2, {(1, 2): 50}))


def geojson(path):
    return json.loads(path.read_bytes())["features"]


def geopackage(path):
    meta, _, shapes, fields = pyogrio.raw.read(path)
    columns = {name: values.tolist() for name, values in zip(meta["fields"], fields, strict=True)}
    return meta["crs"], shapely.from_wkb(shapes), columns


def test_geojson_has_true_shapes_in_degrees_and_the_links_own_attributes(tmp_path):
    solved("EPSG:3857").save(tmp_path, formats="geojson")
    bent, straight, nowhere = geojson(tmp_path / "links.geojson")
    x, y = BEND.T / RADIUS
    degrees = np.degrees([x, np.arctan(np.sinh(y))]).T
    assert bent["geometry"]["coordinates"] == pytest.approx(degrees)
    assert straight["geometry"]["coordinates"] == pytest.approx(degrees[[2, 0]])
    assert nowhere["geometry"] is None
    own = {"link_type": "ring", "name": "Große Straße", "length": 5, "capacity": 100, "flow": 50}
    assert own.items() <= bent["properties"].items()
    assert straight["properties"]["name"] is None


def test_a_geopackage_keeps_the_system_of_a_saved_result(tmp_path):
    solved("EPSG:3857").save(tmp_path)
    more = {"FLOW": [1, 2, 3], "fid": [7, 7, 7], "length": [0.5, 0.5, 0.5]}
    teq.load_result(tmp_path).save(tmp_path, formats="gpkg", columns=more)
    crs, (bent, _, nowhere), columns = geopackage(tmp_path / "links.gpkg")
    assert (crs, nowhere) == ("EPSG:3857", None)
    assert np.array_equal(shapely.get_coordinates(bent), BEND)
    assert columns["link_id"] == ["=1+1", "2", "(3, 4)"]
    assert columns["name"] == ["Große Straße", None, None]
    assert (columns["flow"], columns["capacity"]) == ([50, 0, 0], [100, 200, 300])
    assert [columns[name] for name in ("FLOW_", "fid_", "length")] == [*more.values()]


@pytest.mark.parametrize(
    ("crs", "cause"),
    [(None, "is unknown"), ("EPSG:4326", "is not 'EPSG"), ("local grid", "cannot convert")],
)
def test_coordinates_that_cannot_be_made_degrees_are_refused(tmp_path, crs, cause):
    with pytest.raises(teq.InputError, match=cause):
        solved(crs).save(tmp_path, formats="geojson")
    assert not any(tmp_path.iterdir())


def test_a_geopackage_needs_no_system(tmp_path):
    solved(None).save(tmp_path, formats="gpkg")
    assert geopackage(tmp_path / "links.gpkg")[0] is None
    with pytest.warns(teq.InputWarning, match="'local grid' is not a known one"):
        solved("local grid").save(tmp_path, formats="gpkg")
