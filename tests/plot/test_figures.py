import io
from dataclasses import replace

import numpy as np
import pytest
import torch

import torcheq as teq
from tests.support import braess, build, trips
from torcheq.network.network import Features

matplotlib = pytest.importorskip("matplotlib")

POINTS = torch.tensor([[0, 0], [20, 0], [10, 10], [10, -10]], dtype=torch.float64)


def svg(figure):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(text := io.StringIO(), format="svg")
    return text.getvalue()


def bands(figure):
    """Each band's start and end, and how far it reaches to their right."""
    corners = np.array([path.vertices[:4] for path in figure.axes[0].collections[1].get_paths()])
    along, across = corners[:, 1] - corners[:, 0], corners[:, 3] - corners[:, 0]
    right = (across[:, 0] * along[:, 1] - across[:, 1] * along[:, 0]) / np.hypot(*along.T)
    return corners[:, :2].round(), right


@pytest.fixture(scope="module")
def result():
    network, demand = braess()
    network = network.replace(coordinates=POINTS, link_ids=("$x$", r"$\bad$", "<b>", 4, 5))
    classes = [teq.UserClass(name, demand / 2) for name in (r"$\car$", "_<b>")]
    return teq.assign(network, classes, gap=1e-12)


def test_bands_are_as_wide_as_their_flow_and_keep_right(result):
    _, widths = bands(teq.plot.flow_map(result))
    assert widths / widths.max() == pytest.approx([0.5, 0.5, 0.5, 1, 1])


def test_a_map_can_show_a_part_of_the_traffic(result):
    figure = teq.plot.flow_map(result, [3, 0, 0, 1, 0], title=r"$\bad$ <b>")
    _, widths = bands(figure)
    assert sorted(widths / widths.max()) == pytest.approx([1 / 3, 1])
    assert r">$\bad$ &lt;b&gt;<" in svg(figure)


@pytest.mark.parametrize("points", [(POINTS[:3], None), (None, POINTS[:3])])
def test_the_difference_map_shows_a_removed_link_with_eithers_coordinates(points):
    rows, demand = [(1, 3, 1, 5), (3, 2, 1, 5), (1, 2, 2, 5)], trips(2, {(1, 2): 10})
    base, scheme = (
        teq.assign(build(kept, zones=2, coordinates=own), demand)
        for kept, own in zip((rows, rows[:2]), points, strict=True)
    )
    figure = teq.plot.difference_map(base, scheme)
    ends, widths = bands(figure)
    red, _, blue, _ = figure.axes[0].collections[1].get_facecolor().T
    assert ends[blue > red].tolist() == [[[0, 0], [20, 0]]]
    assert widths == pytest.approx(widths[0], rel=1e-3)
    assert ">removed<" in svg(figure)


def test_the_difference_map_marks_a_changed_link_and_draws_no_noise():
    network, demand = braess()
    network = network.replace(coordinates=POINTS)
    base, rough = teq.assign(network, demand), teq.assign(network, demand, method="ustm", gap=1e-2)
    assert (base.flows - rough.flows).abs().max() > 1e-3
    figure = teq.plot.difference_map(base, rough)
    assert len(figure.axes[0].collections) == 1
    assert "No change in flow exceeds" in svg(figure)
    tolled = teq.assign(network.replace(toll=[0, 0, 0, 5, 0]), demand)
    figure = teq.plot.difference_map(base, tolled)
    assert len(bands(figure)[1]) == 5
    assert figure.axes[0].collections[-1].get_segments()[0].tolist() == [[10, 10], [10, -10]]
    assert ">changed<" in svg(figure)


def test_bands_follow_a_links_shape(result):
    bend = np.array([[0, 0], [0, 10], [10, 10.0]])
    features = Features(points=bend, first_point=np.array([0, 3, 3, 3, 3, 3]))
    bent = replace(result, network=replace(result.network, _features=features))
    ends, _ = bands(teq.plot.flow_map(bent, [1, 0, 0, 0, 0]))
    assert ends.tolist() == [bend[:2].tolist(), bend[1:].tolist()]


def test_the_legend_has_the_widths_of_the_bands(result):
    figure = teq.plot.flow_map(result, [240, 0, 0, 0, 0])
    (legend,) = figure.axes[0].artists
    _, *parts = legend.get_child().get_children()
    assert [label.get_text().strip() for label in parts[1::2]] == ["50", "100", "200"]
    heights = [sample.get_children()[0].get_height() for sample in parts[::2]]
    assert heights == pytest.approx(bands(figure)[1] * [50, 100, 200] / 240)


def test_a_map_zooms_to_a_box_or_on_the_links_that_it_marks(result):
    figure = teq.plot.flow_map(result, zoom=(12, 1, 18, 9))
    assert (figure.axes[0].get_xlim(), figure.axes[0].get_ylim()) == ((12, 18), (1, 9))
    assert bands(figure)[0].tolist() == [[[10, 10], [20, 0]]]
    (ax,) = teq.plot.flow_map(result, mark=["$x$", "<b>"], zoom=2).axes[:1]
    assert (ax.get_xlim(), ax.get_ylim()) == ((5, 15), (0, 10))
    marked = [line.tolist() for line in ax.collections[-1].get_segments()]
    assert marked == [[[0, 0], [10, 10]], [[10, 10], [20, 0]]]
    for zoom, message in ((0, "above 0"), ((1, 2, 3), "corners"), ((30, 0, 40, 5), "outside")):
        with pytest.raises(teq.InputError, match=message):
            teq.plot.flow_map(result, zoom=zoom)


def test_the_error_map_tells_too_much_flow_from_too_little(result):
    high = replace(result, flows=100 * result.flows, classes={})
    discs = teq.plot.error_map(high, [100, np.nan, 300, np.nan, 400]).axes[0].collections[-1]
    assert discs.get_offsets().round().tolist() == [[5, 5], [15, 5], [15, -5]]
    colours = [matplotlib.colors.to_hex(colour) for colour in discs.get_facecolor()]
    assert colours == ["#d1495b", "#2b6cb0", "#6b7785"]
    areas = discs.get_sizes()
    assert areas[0] / areas[1] == pytest.approx(3)  # 300 and 100 off, about a mean of 250


def test_the_charts_show_the_results_numbers_and_labels_as_text(result):
    (line,) = teq.plot.convergence(result).axes[0].lines
    assert line.get_ydata()[0] == result.history["gap"][0]
    assert ">$x$<" in svg(teq.plot.convergence({"$x$": result, "b": result}, x="passes"))
    costs = svg(teq.plot.trip_costs(result, observed=result.demand))
    for label in (r"$\car$", "_&lt;b&gt;", "observed"):
        assert f">{label}, mean 92<" in costs
    counts = svg(teq.plot.counts(result, torch.tensor([104, 102, 102, 2, torch.nan])))
    note = "4 counts, 25% within GEH 5. RMSE 86.6, %RMSE 111.7, R² 0.12."
    for text in ("link $x$", r"link $\bad$", "link &lt;b&gt;", note):
        assert f">{text}<" in counts


@pytest.mark.filterwarnings("error")
def test_an_empty_result_draws_on_given_axes(result):
    empty = teq.assign(result.network, trips(2, {}))
    axes = (figure := matplotlib.figure.Figure()).subplots(5)
    assert teq.plot.flow_map(empty, ax=axes[0]) is figure
    assert teq.plot.difference_map(empty, empty, ax=axes[1]) is figure
    assert teq.plot.convergence(empty, ax=axes[2]) is figure
    assert teq.plot.trip_costs(empty, ax=axes[3]) is figure
    assert teq.plot.counts(empty, empty.flows, ax=axes[4]) is figure
    assert "0 trips" in svg(figure)


def test_what_cannot_be_drawn_is_an_error(result):
    with pytest.raises(teq.InputError, match="needs node coordinates"):
        teq.plot.flow_map(teq.assign(*braess()))
    with pytest.raises(teq.InputError, match="No link has a count"):
        teq.plot.counts(result, torch.full((5,), torch.nan))
    with pytest.raises(teq.InputError, match=r"must have shape \[5\]"):
        teq.plot.counts(result, [1, 2])


@pytest.fixture(scope="module")
def day():
    network, demand = teq.datasets.city(12)
    names = tuple(f"Street {k}" for k in range(network.num_links))
    features = Features(names=names, length_unit="km", time_unit="min", period_hours=1)
    network = replace(network, _features=features)
    work = teq.demand.Purpose("work", 2 * demand, {"$am$": 0.5}, {"pm": 0.5})
    return teq.solve_day({"$am$": network, "pm": network}, [work], gap=1e-4)


def test_figures_say_their_period_and_units(day, result, tmp_path):
    day.save(tmp_path)
    morning = teq.load_result(tmp_path).periods["$am$"]
    two_hours = replace(result.network, _features=Features(period_hours=2))
    lorries = teq.assign(two_hours, [teq.UserClass("lorry", result.demand, pce=2)])
    for figure, texts in [
        (teq.plot.flow_map(day), ["Flow and congestion: whole day", "vehicles a day"]),
        (teq.plot.flow_map(morning), ["Flow and congestion: $am$", "vehicles in the period"]),
        (teq.plot.flow_map(lorries), ["Flow and congestion", "passenger cars in 2 hours"]),
        (teq.plot.trip_costs(day), ["Trip costs: whole day", "cost of the trip (min)"]),
    ]:
        drawn = svg(figure)
        assert all(f">{text}<" in drawn for text in texts)
    assert "period" not in day.settings


def test_geh_judges_only_an_hours_counts(day, result):
    morning = day.periods["$am$"]
    for given, options, test in [
        (day, {}, "100% within 20%"),
        (morning, {}, "100% within 20%"),
        (morning, {"hours": 1}, "within GEH 5"),
        (result, {}, "within GEH 5"),
        (result, {"hours": 24}, "100% within 20%"),
    ]:
        for draw in teq.plot.counts, teq.plot.error_map:
            note = draw(given, given.vehicles / 0.9, **options).axes[0].texts[-1].get_text()
            assert test in note and note.endswith("R² 1.00.")
    with pytest.raises(teq.InputError, match="hours is 0"):
        teq.plot.counts(result, result.flows, hours=0)


def test_the_worst_counts_are_named_apart_though_their_points_coincide(day):
    flows = day.vehicles.clone()
    close = flows.argsort()[len(flows) // 2 :][:12]
    figure = teq.plot.counts(day, flows.index_fill(0, close, float(flows.max())))
    figure.draw_without_rendering()
    labels = figure.axes[0].texts[:-1]
    assert len(labels) == 4 and all(x.get_text().startswith("Street ") for x in labels)
    boxes = [matplotlib.text.Text.get_window_extent(label) for label in labels]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_the_discs_of_many_errors_leave_the_map_to_see(day):
    noise = np.random.default_rng(0).lognormal(0, 1, len(day.vehicles))
    counts = day.vehicles * torch.tensor(noise)
    figure = teq.plot.error_map(day, counts)
    areas = figure.axes[0].collections[-1].get_sizes()
    assert np.pi / 4 * areas.sum() < 0.03 * np.prod(72 * figure.get_size_inches())
    errors = np.sort(abs(counts - day.vehicles).numpy())[::-1]
    assert areas[:9] / areas[0] == pytest.approx(errors[:9] / errors[0])
    _, *key = figure.axes[0].artists[-1].get_child().get_children()
    disc, value = key[-2].get_children()[0], float(key[-1].get_text().replace(",", ""))
    assert (2 * disc.get_radius()) ** 2 / value == pytest.approx(areas[0] / errors[0])


@pytest.mark.parametrize(
    ("coordinates", "per_km", "unit", "expected"),
    [
        (1000 * POINTS + 5e5, 1000, "m", ("2 km", 2000)),
        (1000 * POINTS + 5e5, 3280.84, "ft", ("2 mi", 3218.7)),
        (POINTS / 111.2 * torch.tensor([2, 1]) + 60, 3280.84, None, ("2 mi", 3.2187 / 111.2)),
        (1000 * POINTS + 5e5, 1, None, None),  # nothing gives a unit
        (POINTS, torch.tensor([1, 2, 4, 8, 16]), "km", None),  # a sketch
    ],
)
def test_a_map_has_a_scale_bar_if_its_scale_is_known(result, coordinates, per_km, unit, expected):
    network = result.network
    length = (POINTS[network.tail] - POINTS[network.head]).norm(dim=1) * per_km
    network = network.replace(coordinates=coordinates, length=length)
    network = replace(network, _features=Features(length_unit=unit))
    *bars, _ = teq.plot.flow_map(replace(result, network=network)).axes[0].artists
    assert len(bars) == (expected is not None)
    if expected:
        bar, label = bars[0].get_child().get_children()
        assert label.get_text() == expected[0]
        assert bar.get_children()[0].get_width() == pytest.approx(expected[1], 1e-3)
