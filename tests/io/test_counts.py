import pytest
import torch

import torcheq as teq
from tests.io.samples import refusal
from tests.support import public, shared
from torcheq.io.counts import sites_by_class
from torcheq.io.report import reading
from torcheq.io.source import Source, as_path

# B and C run parallel.
LINKS = "id,from,to,capacity,time,two_way\nA,1,2,9,1,yes\nB,2,3,9,1,\nC,2,3,9,1,\n"


@pytest.fixture
def read(write):
    network = teq.read_network(write("links.csv", LINKS))

    def read(reader, text, **options):
        return reader(write("f.csv", text), network, **options).nan_to_num(-1).tolist()

    return read


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("link_id,count\nC,5\nA:back,0\n", [-1, -1, 5, 0]),
        ("from,to,observed\n2,1,7\n", [-1, -1, -1, 7]),
        ("A,B,volume\n2,3,5\n2,3,6\n", [-1, 5, 6, -1]),
        ("link,from,to,count\nC,2,3,5\n", [-1, -1, 5, -1]),
    ],
)
def test_counts_find_their_links_by_id_or_by_ends(read, text, counts):
    assert read(teq.read_counts, text) == counts


def test_a_count_of_a_two_way_link_must_say_which_way(read):
    text = "link_id,count\nA,6\nB,\n"
    assert "link A is two-way" in refusal(read, teq.read_counts, text)
    assert read(teq.read_counts, text, ignore=["way-back"]) == [6, -1, -1, -1]
    both = {"count_two_way": "count"}
    assert read(teq.read_counts, text, columns=both, ignore=["sums"]) == [3, -1, -1, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("link_id,count\nZ,5\n", "line 2: link_id 'Z' is not a link of the network"),
        ("link_id,count\nB,5\nB,6\n", "line 3: link B (2 -> 3) is also on line 2"),
        ("link_id,count\nB,-5\n", "line 2: count is -5"),
        ("from,to,count\n1,3,5\n", "line 2: no link runs from node 1 to node 3"),
        ("from,to,count\n2,3,5\n", "line 2: 2 links run from node 2 to node 3"),
        ("link,from,to,count\nA,2,1,5\n", "line 2: its nodes are not those of"),
        ("site,count\n1,5\n", "has no column link_id"),
    ],
)
def test_a_count_that_fits_no_one_link_is_refused(read, text, cause):
    assert cause in refusal(read, teq.read_counts, text)


def test_flows_are_needed_for_every_link(read):
    text = "From \tTo \tVolume \tCost\n2 \t1 \t4 \t1\n1 \t2 \t1 \t1\n2 \t3 \t2 \t1\n2 \t3 \t3 \t1\n"
    assert read(teq.read_flows, text) == [1, 2, 3, 4]
    assert "has no flow for link A (1 -> 2)" in refusal(read, teq.read_flows, "link,flow\nB,1\n")


def test_flows_come_back_from_a_saved_result(write):
    network = teq.read_network(write("links.csv", LINKS.replace("B,", "=1+1,")))
    result = teq.assign(network, torch.tensor([[0, 1, 10 / 3], [2, 0, 7], [0, 0, 0]]).double())
    result.save("out")
    assert torch.equal(teq.read_flows("out", network), result.flows)


@pytest.mark.parametrize(
    "name", ["SiouxFalls", "Anaheim", "Barcelona", "Winnipeg", "Chicago-Sketch"]
)
def test_the_published_flows_carry_the_published_trips(name):
    network, demand = public(name)
    flows = teq.read_flows(shared(f"data/{name}/{name.replace('-', '')}_flow.tntp"), network)
    surplus = flows.new_zeros(network.num_nodes).index_add(0, network.tail, flows)
    surplus = surplus.index_add(0, network.head, -flows)
    surplus[network.zone_nodes] -= demand.sum(1) - demand.sum(0)
    assert surplus.abs().max() < 1e-6


@pytest.fixture
def sites(write):
    """Reads counts for a two-way road A, two links each way between 2 and 3, and a one-way D."""
    network = teq.read_network(
        write("links.csv", LINKS.replace("1,\n", "1,yes\n") + "D,3,1,9,1,\n")
    )

    def read(text, **options):
        with reading() as report:
            source = Source(as_path(write("counts.csv", text)), report, **options)
            found = sites_by_class(source, network, [], fitted=False)[None]
        ids = [tuple(network.link_ids[n] for n in pair if n >= 0) for pair in found.links]
        return dict(zip(ids, found.counts.tolist(), strict=True)), found

    return read


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("link,count,two_way\nA,8,yes\nB,3,no\n", {("A", "A:back"): 8, ("B",): 3}),
        ("link,count,direction\nC:back,8,Both\nB,3,BA\n", {("C:back", "C"): 8, ("B:back",): 3}),
        ("from,to,two-way count\n2,1,8\n", {("A:back", "A"): 8}),
        ("link,AB_Count,BA_Count\nA,5,3\nD,2,\n", {("A",): 5, ("A:back",): 3, ("D",): 2}),
    ],
)
def test_a_count_may_be_of_either_direction_or_of_both(sites, text, counts):
    assert sites(text)[0] == counts


def test_sites_add_up_flows_and_keep_their_screenlines(sites):
    _, found = sites("link,count,two_way,screenline\nA,8,1,River\nB,3,0,river; 2\nD,1,0,\n")
    assert found.screenlines == (("River",), ("River", 2), ())
    assert found.modelled(2.0 ** torch.arange(7)).tolist() == [1 + 16, 2, 8]


def test_a_two_way_count_needs_a_way_back(sites):
    text = "from,to,count,two_way\n1,3,5,yes\n"
    assert "the link on line 2 has no way back" in refusal(sites, text)
    assert sites(text, ignore=["one-way"])[0] == {("D",): 5}
    assert "is also on line 2" in refusal(sites, "link,count,two_way\nA,5,yes\nA:back,5,yes\n")


def test_read_counts_divides_a_two_way_count_only_if_asked(read):
    text = "link,count,two_way\nA,8,yes\n"
    assert "several links together" in refusal(read, teq.read_counts, text)
    assert read(teq.read_counts, text, ignore=["sums"]) == [4, -1, -1, 4]
    assert read(teq.read_counts, text + "A,5,no\n", ignore=["sums"]) == [5, -1, -1, 3]


@pytest.mark.parametrize(
    "text",
    [
        "link,count\nA:back,5\nZ,6\n",
        "link,from,to,count\nA:back,2,1,5\nZ,2,9,6\n",
        "from,to,count\n2,1,5\n1,3,6\n",
    ],
)
def test_a_count_of_a_removed_link_is_left_out_only_if_asked(read, text):
    assert "unknown-links" in refusal(read, teq.read_counts, text)
    assert read(teq.read_counts, text, ignore=["unknown-links"]) == [-1, -1, -1, 5]


def test_mostly_zeros_are_in_doubt(read):
    text = "link,count\nA,0\nB,1100\nC,0\nA:back,0\n"
    assert 'zeros="missing" or zeros="real"' in refusal(read, teq.read_counts, text)
    assert read(teq.read_counts, text, zeros="missing") == [-1, 1100, -1, -1]
    assert read(teq.read_counts, text, zeros="real") == [0, 1100, 0, 0]
    assert "zeros must be one of" in refusal(read, teq.read_counts, text, zeros="yes")


def test_a_station_may_give_its_total_on_each_of_its_links(sites):
    text = "count_id,from,to,count\nS1,1,2,18\ns1,3,1,18\nS2,2,1,18\n"
    assert 'say columns={"station": "count_id"}' in refusal(sites, text)
    assert sites(text, columns={"station": "count_id"})[0] == {("A", "D"): 18, ("A:back",): 18}
    assert sites(text, ignore=["count_id"])[0] == {("A",): 18, ("D",): 18, ("A:back",): 18}
    assert sites(text.replace("1,18\nS2", "1,7\nS2"))[0] == {("A",): 18, ("D",): 7, ("A:back",): 18}


@pytest.mark.parametrize("name", ["AADT", "AAWDT", "ADT", "daily count", "count (veh/day)"])
def test_a_days_counts_are_known_by_their_name(sites, name):
    counts, found = sites(f"link_id,{name},model_total\nD,1100,1040\n")
    assert counts == {("D",): 1100} and found.daily
    assert not sites("link_id,count,AADT\nD,1100,9000\n")[1].daily
    assert sites("road,AADT_2019\nD,9\n", columns={"link_id": "road", "count": "AADT_2019"})[
        1
    ].daily


def test_counts_are_vehicles(sites):
    assert "is in passenger cars" in refusal(sites, "link_id,count (pcu)\nD,5\n")


def test_a_typed_file_may_end_in_a_blank_word_without_a_line_end(sites):
    counts, _ = sites("from,to,count,screenline\n1,2,8,River\n2,1,7,River\n3,1,6,")
    assert list(counts.values()) == [8, 7, 6]
    assert "may be cut short" in refusal(sites, "from,to,count\n1,2,8\n2,1,7\n3,1,")
