"""Each kind of table, saved in each of the ways that people save them."""

import datetime
import gzip
import re

import pytest

import torcheq as teq
from tests.io.samples import (
    DEMAND,
    LINKS,
    MATRIX,
    ROADS,
    TOTALS,
    TRIPS,
    frame,
    refusal,
    ring,
    roads,
    rows,
    warned,
    xlsx,
)


def semicolons(text):
    return text.replace(",", ";").replace(".", ",")


def grouped(text, mark):
    return re.sub(r"(\d)(\d{3})\b", rf"\1{mark}\2", text)


def each_cell(text, change):
    return "\n".join(",".join(map(change, line.split(","))) for line in text.splitlines())


def first_ids(text, form):
    return re.sub(r"(?m)^(\d),", lambda found: form.format(int(found[1])) + ",", text)


def with_totals(text):
    sums = [f"{column.sum():.10g}" for _, column in frame(text).iloc[:, 1:].items()]
    if "origin" in text or "from_node" in text:
        sums[0] = ""
    return text + ",".join(["Total", *sums])


FORMS = {
    "clean": lambda text: text,
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": semicolons,
    "tabs and decimal commas": lambda text: semicolons(text).replace(";", "\t"),
    "quoted decimal commas": lambda text: each_cell(text, lambda c: f'"{c.replace(".", ",")}"'),
    "thousands by commas": lambda text: each_cell(text, lambda c: f'"{grouped(c, ",")}"'),
    "thousands by points": lambda text: grouped(semicolons(text), "."),
    "thousands by thin spaces": lambda text: grouped(semicolons(text), "\u202f"),
    "thousands by apostrophes": lambda text: grouped(text, "'"),
    "capitals": str.upper,
    "words": lambda text: text.replace("_", " ").title(),
    "stray spaces": lambda text: each_cell(text, lambda cell: f" {cell}  "),
    "empty lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "empty rows": lambda text: text.replace("\n", "\n,,\n"),
    "title": lambda text: "Morning peak, 2031\nDraft\n\n" + text,
    "separator hint": lambda text: "sep=;\n" + semicolons(text),
    "empty first and last columns": lambda text: re.sub("(.+)", r",\1,", text),
    "totals row": with_totals,
    "ids as floats": lambda text: first_ids(text, "{:.1f}"),
    "ids padded": lambda text: first_ids(text, "{:03}"),
    "ids with exponents": lambda text: first_ids(text, "{:.2E}"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "byte order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "windows-1252": lambda text: ("Verkehrszählung\n" + text).encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "xlsx": lambda text: xlsx(data=text),
    "xlsx with a title and totals": lambda text: xlsx(data="Draft\n\n" + with_totals(text)),
    "xlsx with numbers as text": lambda text: xlsx(data=[r.split(",") for r in text.split()]),
    "xlsx with a sheet of notes": lambda text: xlsx(notes="Made in May\nby,us", data=text),
    "parquet": lambda text: frame(text).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(write, form):
    def saved(text):
        return write("table", FORMS[form](text))

    network = teq.read_network(saved(LINKS))
    assert roads(network) == ROADS
    assert teq.read_demand(saved(TRIPS), network).tolist() == DEMAND
    assert teq.read_demand(saved(MATRIX), network).tolist() == DEMAND
    departures, arrivals = teq.read_totals(saved(TOTALS), network)
    assert [departures.tolist(), arrivals.tolist()] == [[1230.5, 4500, 12.25], [4500, 1212.75, 30]]
    counts = LINKS.replace("capacity", "count")
    assert teq.read_counts(saved(counts), network).tolist() == [1800, 12500.5, 900]


@pytest.mark.parametrize("cell", ["1.234", "1,234"])
def test_a_mark_that_may_mean_thousands_needs_a_choice(write, cell):
    path = write("t.csv", f"origin;destination;trips\n1;2;{cell}\n2;1;7\n")
    assert f"line 2: trips is '{cell}', which may mean 1.234 or 1234" in refusal(
        teq.read_demand, path, ring()
    )
    assert teq.read_demand(path, ring(), decimal=cell[1])[0, 1] == 1.234
    assert teq.read_demand(path, ring(), decimal=".,".replace(cell[1], ""))[0, 1] == 1234


@pytest.mark.parametrize(("proof", "meaning"), [("0,5", 1.234), ("0.5", 1234)])
def test_one_cell_far_down_settles_the_mark(write, proof, meaning):
    zones = range(1, 101)
    text = "o;d;trips\n1;2;1,234\n" + "".join(f"2;{zone};7\n" for zone in zones) + f"3;1;{proof}"
    demand = teq.read_demand(write("t.csv", text), ring(list(zones)))
    assert [demand[0, 1], demand[2, 0]] == [meaning, 0.5]


def test_numbers_keep_their_last_digit(write):
    values = [0.1 + 0.2, 1 / 3, 2.2250738585072014e-308, 123456789.12345679, 9007199254740993.0]
    text = "o,d,trips\n" + "".join(f"1,{n},{value!r}\n" for n, value in enumerate(values, 1))
    assert teq.read_demand(write("t.csv", text), ring([1, 2, 3, 4, 5]))[0].tolist() == values


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("", "trips is blank"),
        ("nan", "trips is 'nan', which is not a number"),
        ("inf", "trips is inf"),
        ("-3", "trips is -3"),
        ("#DIV/0!", "trips is '#DIV/0!'"),
        ("about 30", "trips is 'about 30'"),
        ("TRUE", "trips is 'TRUE'"),
        ("3_0", "trips is '3_0'"),
        ("30%", "trips is '30%'"),
        ("3,000", "has 4 cells, but the header has 3"),
        ('"30', "a quotation mark is misplaced or never closed"),
        ("3\0", "has a NUL"),
    ],
)
def test_a_bad_cell_is_named_with_its_line(write, cell, cause):
    path = write("t.csv", "Title\n\n" + TRIPS.replace("1,3,30", f"\n1,3,{cell}"))
    assert f"t.csv, line 6: {cause}" in refusal(teq.read_demand, path, ring())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("origin,destination,trips\n", "has a header but no rows"),
        (TRIPS[:-8], "line 5: has 2 cells"),
        ("o,d,trips\n1,2,True\n2,1,False\n", "line 2: trips is 'True'"),
        ("o,d,trips,TRIPS\n1,2,3,4\n", "two columns for trips"),
        ("o,d,Trips (AM),Trips (PM)\n1,2,3,4\n", "'Trips (AM)' and 'Trips (PM)'. Choose with"),
        ("o,d,trips\n1.23457E+11,2,3\n", "a long id that a spreadsheet has rounded"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old or encrypted Excel"),
        (xlsx(data=TRIPS)[:900], "damaged, cut short or not an xlsx"),
        (frame(TRIPS).to_parquet()[:-9], "damaged, cut short or not a Parquet"),
        (gzip.compress(TRIPS.encode())[:-9], "damaged, cut short or not gzip"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_an_unusable_table_says_why(write, content, cause):
    assert cause in refusal(teq.read_demand, write("table", content), ring())


def test_totals_that_disagree_are_refused_until_waived(write):
    path = write("t.csv", TRIPS + "Total,,9000")
    assert "line 6 is a row of totals, but not the sum" in refusal(teq.read_demand, path, ring())
    assert teq.read_demand(path, ring(), ignore=["totals"]).tolist() == DEMAND


@pytest.mark.parametrize("save", [str, lambda text: xlsx(data=text)], ids=["csv", "xlsx"])
@pytest.mark.parametrize("text", [TRIPS, MATRIX], ids=["list", "matrix"])
def test_footnotes_are_left_out_if_an_empty_line_sets_them_off(write, save, text):
    path = write("od", save(text + "\nSource: a survey\nNot for release\n"))
    demand, told = warned(teq.read_demand, path, ring())
    assert demand.tolist() == DEMAND
    assert "the footnote 'Source: a survey' was left out" in told
    assert "line 6: has 1 cell" in refusal(
        teq.read_demand, write("od", TRIPS + "Mill Lane"), ring()
    )


def test_a_point_that_may_mark_thousands_between_tabs_needs_a_choice(write):
    path = write("t.tsv", "o\td\ttrips\n1\t2\t1.800\n2\t1\t900\n")
    assert "may mean 1.8 or 1800" in refusal(teq.read_demand, path, ring())
    assert teq.read_demand(path, ring(), decimal=",")[0, 1] == 1800


@pytest.mark.parametrize("scale", ["(thousands)", "('000)", "[x1000]", "(in 1000s)"])
def test_a_scale_in_the_header_is_applied(write, scale):
    path = write("t.csv", f"o,d,Trips {scale}\n1,2,1.5\n")
    assert teq.read_demand(path, ring())[0, 1] == 1500
    assert teq.read_demand(path, ring(), matrix=f"Trips {scale}")[0, 1] == 1500


def test_a_scale_in_doubt_is_refused_until_its_column_is_named(write):
    path = write("t.csv", "o,d,trips (%)\n1,2,1.5\n")
    assert 'columns={"trips": "trips (%)"}' in refusal(teq.read_demand, path, ring())
    assert teq.read_demand(path, ring(), columns={"trips": "trips (%)"})[0, 1] == 1.5


@pytest.mark.parametrize("name", ["Müller", "é", "Ålesund", "São João", "€", "Øst–Vest"])
@pytest.mark.parametrize("page", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_short_file_keeps_its_one_accented_name(write, name, page):
    path = write("k.csv", f",{name},2\n{name},0,1\n2,5,0\n".encode(page))
    assert warned(teq.read_matrix, path)[0][1] == (name, 2)


def test_an_accent_at_the_end_of_a_long_file_is_kept(write):
    text = "o,d,trips\n" + "A,B,0\n" * 50_000 + "A,Café,3\n"
    for page in "cp1252", "utf-8":
        path, network = write("t.csv", text.encode(page)), ring(["A", "B", "Café"])
        assert warned(teq.read_demand, path, network, ignore=["repeats"])[0][0, 2] == 3


def test_another_code_page_is_suspected_and_can_be_named(write):
    path = write("l.csv", "from,to,capacity,time\nСевер,Юг,9,1\n".encode("cp1251"))
    assert "encoding=" in warned(teq.read_network, path)[1]
    assert teq.read_network(path, encoding="cp1251").node_ids == ("Север", "Юг")
    assert "no text encoding called" in refusal(teq.read_network, path, encoding="cp9")


def test_one_workbook_holds_a_whole_study(write):
    nodes = "node,x,y\n1,0,0\n2,5,0\n3,0,5"
    for trips in TRIPS, MATRIX:
        links = LINKS.replace("_node", "")
        path = write("study.xlsx", xlsx(Notes="Draft", Links=links, Nodes=nodes, Trips=trips))
        network = teq.read_network(path, zones_from=path)
        assert roads(network) == ROADS
        assert network.coordinates.tolist() == [[0, 0], [5, 0], [0, 5]]
        assert teq.read_demand(path, network).tolist() == DEMAND


def test_of_two_sheets_that_fit_neither_is_chosen(write):
    wider = re.sub(r"(\d)\n", r"\1,5\n", LINKS.replace("time\n", "time,length\n"))
    path = write("study.xlsx", xlsx(Base=LINKS, Scheme=wider, AM=TRIPS, PM=MATRIX))
    assert "'Base', 'Scheme'. Choose with sheet=" in refusal(teq.read_network, path)
    assert "'AM', 'PM'. Choose with matrix=" in refusal(teq.read_demand, path, ring())
    assert "no sheet 'Old'. It has 'Base'" in refusal(teq.read_network, path, sheet="Old")
    assert teq.read_network(path, sheet="scheme").length.tolist() == [5, 5, 5]
    assert teq.read_demand(path, ring(), matrix="PM").tolist() == DEMAND


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (True, "is 'True'"),
        (datetime.date(2031, 1, 5), "is '2031-01-05"),
        ("=1+1", "never calculated"),
    ],
)
def test_a_cell_of_a_workbook_that_is_no_number_is_refused(write, cell, cause):
    cells = rows(TRIPS)
    cells[2][2] = cell
    message = refusal(teq.read_demand, write("t.xlsx", xlsx(data=cells)), ring())
    assert "t.xlsx, row 3: trips" in message
    assert cause in message
