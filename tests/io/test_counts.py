import pytest
import torch

import torcheq as teq
from tests.io.samples import refusal, warned
from tests.support import public, shared
from torcheq.io.counts import sites_in
from torcheq.io.report import reading
from torcheq.io.source import Source, as_path

# B and C run parallel.
LINKS = "id,from,to,capacity,time,two_way\nA,1,2,9,1,yes\nB,2,3,9,1,\nC,2,3,9,1,\n"


@pytest.fixture
def read(write):
    network = teq.read_network(write("links.csv", LINKS))
    return lambda reader, text: reader(write("f.csv", text), network).nan_to_num(-1).tolist()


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


def test_a_blank_count_and_half_of_a_two_way_link_are_told(read):
    counts, told = warned(read, teq.read_counts, "link_id,count\nA,5\nB,\n")
    assert counts == [5, -1, -1, -1]
    assert "count is blank on line 3" in told
    assert "link A is two-way" in told


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("link_id,count\nZ,5\n", "line 2: link_id 'Z' is not a link of the network"),
        ("link_id,count\nB,5\nB,6\n", "line 3: link B (2 -> 3) is also on line 2"),
        ("link_id,count\nB,-5\n", "line 2: count is -5"),
        ("from,to,count\n1,3,5\n", "line 2: no link runs from node 1 to node 3"),
        ("from,to,count\n2,3,5\n", "line 2: 2 links run from node 2 to node 3"),
        ("link,from,to,count\nA,2,1,5\n", "line 2: its nodes are not those of"),
        ("site,count\n1,5\n", "has no column link_id or from_node and to_node"),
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

    def read(text):
        with reading() as report:
            found = sites_in(Source(as_path(write("counts.csv", text)), report), network)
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


def test_two_way_counts_in_doubt_are_told(sites):
    (counts, _), told = warned(sites, "from,to,count,two_way\n1,3,5,yes\n")
    assert counts == {("D",): 5} and "line 2 is of a link with no way back" in told
    assert "is also on line 2" in refusal(sites, "link,count,two_way\nA,5,yes\nA:back,5,yes\n")


def test_read_counts_divides_a_two_way_count(read):
    counts, told = warned(read, teq.read_counts, "link,count,two_way\nA,8,yes\n")
    assert counts == [4, -1, -1, 4] and "divided between their two links" in told
    counts, _ = warned(read, teq.read_counts, "link,count,two_way\nA,8,yes\nA,5,no\n")
    assert counts == [5, -1, -1, 3]


@pytest.mark.parametrize(
    ("text", "name"),
    [("link,count\nB,5\nZ,6\n", "Z"), ("link,from,to,count\nB,2,3,5\nZ,2,9,6\n", "Z")],
)
def test_a_count_of_a_removed_link_is_left_out(read, text, name):
    counts, told = warned(read, teq.read_counts, text)
    assert counts == [-1, 5, -1, -1] and f"has no link {name}, so line 3 could not" in told
    counts, told = warned(read, teq.read_counts, "from,to,count\n1,2,5\n1,3,6\n9,1,7\n")
    assert counts == [5, -1, -1, -1] and "has no link 1 -> 3, 9 -> 1, so lines 3-4" in told
