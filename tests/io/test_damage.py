"""Whatever happens to a file, reading it gives a usable result or an InputError."""

import gzip
import io
import os
import random
import re
import warnings
import zipfile
from contextlib import suppress

import pytest

import torcheq as teq
from tests.io import samples
from tests.io.samples import DEMAND, LINKS, MATRIX, TOTALS, TRIPS, frame, omx, ring, xlsx
from tests.support import check
from torcheq.network import link_faults

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::torcheq.errors.InputWarning"),
]

ROUNDS = int(os.environ.get("TORCHEQ_DAMAGE_ROUNDS", 30))
SCRAPS = [
    *',;:"~<>\t\n\r -+.\0é²٣',
    *["", "0", "-1", "1e999", "1e308", "1e-999", "nan", "inf", "9" * 30, "9" * 5000, "1,5", "007"],
    *["Total", "Origin", "true", "centroid", "zone", "<END OF METADATA>", "<TOLL FACTOR> -1\n"],
]
GMNS = {
    "node.csv": "node_id,zone_id,node_type,x_coord,y_coord\n1,1,centroid,0,0\n2,2,,1,0\n3,2,,2,1\n",
    "link.csv": "link_id,from_node_id,to_node_id,directed,length,lanes,capacity,free_speed,toll,"
    'allowed_uses\n1,1,2,0,1.5,2,900,60,0,"auto,bus"\n2,2,3,,2,1,800,50,0,\n3,3,1,1,2,1,700,40,0,\n',
    "config.csv": "long_length,speed\nkm,kph\n",
    "use_group.csv": 'use_group,uses\nauto,"car,truck"\n',
    "demand.csv": "orig_taz,dest_taz,total\n1,2,5\n2,1,6\n",
}


def damaged_text(text, rng):
    pieces = re.findall(r"[\w.]+|\W", text) if rng.random() < 0.7 else text.splitlines(True)
    for _ in range(rng.choice([1, 1, 2, 5])):
        place = rng.randrange(len(pieces) + 1)
        end = place + rng.choice([0, 1, 1, 1, 1, 3, len(pieces)])
        pieces[place:end] = [rng.choice(rng.choice([SCRAPS, SCRAPS, pieces or [""], [""]]))]
    return "".join(pieces)


def damaged_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 2, 10])):
        data[rng.randrange(len(data))] = rng.choice([0, 255, rng.randrange(256)])
    return bytes(data[: rng.randrange(len(data))] if rng.random() < 0.1 else data)


def damaged_workbook(data, rng):
    """Damage inside the archive, where its checksums do not show it."""
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        for name in old.namelist():
            part = old.read(name).decode()
            new.writestr(name, damaged_text(part, rng) if "sheet1" in name else part)
    return out.getvalue()


def damaged_cells(text, rng):
    return xlsx(data=re.sub(r"[\0\r²]", "", damaged_text(text, rng)), notes="Draft")


def damages(clean, damage=None):
    damage = damage or (damaged_text if isinstance(clean, str) else damaged_bytes)
    rounds = ROUNDS // 6 if damage in (damaged_cells, damaged_workbook) else ROUNDS
    return (damage(clean, random.Random(seed)) for seed in range(rounds))


def read_network(path):
    with suppress(teq.InputError):
        assert not list(link_faults(teq.read_network(path)))


NETWORKS = {
    "tntp": [samples.TNTP_LINKS],
    "csv": [LINKS],
    "semicolons": [LINKS.replace(",", ";").replace(".", ",")],
    "utf-16": [LINKS.encode("utf-16")],
    "parquet": [frame(LINKS).to_parquet()],
    "cells": [LINKS, damaged_cells],
}
DEMANDS = {
    "tntp": [samples.TNTP_TRIPS],
    "list": [TRIPS],
    "matrix": [MATRIX],
    "totals": [TOTALS],
    "gzip": [gzip.compress(TRIPS.encode(), mtime=0)],
    "omx": [omx({"am": DEMAND}, {"taz": [1, 2, 3]})],
    "parquet": [frame(TRIPS).to_parquet()],
    "xlsx": [xlsx(data=MATRIX), damaged_workbook],
    "cells": [MATRIX, damaged_cells],
}


@pytest.mark.parametrize("kind", NETWORKS)
def test_damaged_networks(write, kind):
    for content in damages(*NETWORKS[kind]):
        read_network(write("net", content))


@pytest.mark.parametrize("kind", DEMANDS)
def test_damaged_demand(write, kind):
    network = ring()
    for content in damages(*DEMANDS[kind]):
        with suppress(teq.InputError):
            for totals in teq.read_totals(write("od", content), network):
                assert totals.shape == (3,)
                assert ((totals >= 0) & totals.isfinite()).all(), content


def test_damaged_count_sites_and_costs(write):
    network = ring()
    for content in damages("from,to,count,two_way,screenline\n1,2,5.5,no,A\n2,3,6,yes,B\n"):
        with suppress(teq.InputError):
            assert not (teq.read_counts(write("counts", content), network) < 0).any()
    for content in [*damages(TRIPS), *damages(MATRIX)]:
        with suppress(teq.InputError):
            assert teq.read_matrix(write("costs", content), network, missing=1)[0].shape == (3, 3)


def test_damaged_counts_and_nodes(write):
    network, links = ring(), write("links.csv", LINKS)
    for name in "file.csv", "file.tntp":
        for content in damages("From\tTo\tVolume\n1\t2\t5.5\n2\t3\t6\n3\t1\t7\n"):
            with suppress(teq.InputError):
                assert (teq.read_flows(write(name, content), network) >= 0).all()
        for content in damages("Node\tX\tY\n1\t2\t5.5\n2\t3\t6\n3\t1\t7\n"):
            with suppress(teq.InputError):
                assert teq.read_network(links, nodes=write(name, content)).num_nodes == 3


@pytest.mark.parametrize("name", GMNS)
def test_a_damaged_gmns_folder_gets_a_report(write, name):
    for file, text in GMNS.items():
        write(f"town/{file}", text)
    assert check("town", "town").ok
    verdicts = set()
    for content in damages(GMNS[name]):
        write(f"town/{name}", content)
        verdicts.add(check("town", "town").ok)
    assert verdicts == {True, False}


def test_a_file_of_another_format_in_a_gmns_folder(write):
    write("town/node.csv", GMNS["node.csv"])
    write("town/link.csv", samples.TNTP_LINKS)
    assert "is TNTP, where a table was expected" in str(check("town").errors[0])


@pytest.mark.parametrize("cut", ["links.csv", "turns.csv"])
def test_a_cut_inside_the_last_row_is_never_silent(write, cut):
    links = "".join(f"{n},{n + 1},5,1000,2.50\n" for n in range(1, 14))
    turns = "".join(f"{n},{n + 1},{n + 2},0.25\n" for n in range(1, 13))
    files = {
        "links.csv": f"from,to,time,capacity,beta\n{links}".rstrip(),
        "turns.csv": f"from_node,via_node,to_node,penalty\n{turns}".rstrip(),
    }

    def read(files):
        links, turns = (write(*file) for file in files.items())
        return teq.read_network(links, zones=[1, 14], through_zones=True, turns=turns)

    warnings.simplefilter("error")
    assert len(read(files).turn_penalty) == 12
    for end in range(files[cut].rindex("\n") + 2, len(files[cut])):
        with pytest.raises((teq.InputError, teq.InputWarning), match=rf"{cut}.*cut short"):
            read(files | {cut: files[cut][:end]})
