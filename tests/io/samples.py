"""One small study in every format, and the values that each must give."""

import io
import warnings

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

import torcheq as teq

LINKS = """from_node,to_node,capacity,free_flow_time
1,2,1800,1.5
2,3,12500.5,2.25
3,1,900,3
"""
TRIPS = """origin,destination,trips
1,2,1200.5
1,3,30
2,1,4500
3,2,12.25
"""
MATRIX = """,1,2,3
1,0,1200.5,30
2,4500,0,0
3,0,12.25,0
"""
TOTALS = """zone,departures,arrivals
1,1230.5,4500
2,4500,1212.75
3,12.25,30
"""
TNTP_LINKS = """<NUMBER OF ZONES> 3
<NUMBER OF NODES> 3
<FIRST THRU NODE> 1
<NUMBER OF LINKS> 3
<END OF METADATA>

~ init_node term_node capacity length free_flow_time b power speed toll link_type ;
1 2 1800 7 1.5 0.15 4 0 0 1 ;
2 3 12500.5 8 2.25 0.15 4 0 0 1 ;
3 1 900 9 3 0.15 4 0 0 2 ;
"""
TNTP_TRIPS = """<NUMBER OF ZONES> 3
<TOTAL OD FLOW> 5742.75
<END OF METADATA>

Origin 1
2 : 1200.5; 3 : 30;
Origin 2
1 : 4500;
Origin 3
2 : 12.25;
"""
ROADS = [(1, 2, 1800, 1.5), (2, 3, 12500.5, 2.25), (3, 1, 900, 3)]
DEMAND = [[0, 1200.5, 30], [4500, 0, 0], [0, 12.25, 0]]


def frame(text):
    return pd.read_csv(io.StringIO(text))


def ring(ids=(1, 2, 3)):
    """A one-way ring whose every node is a zone."""
    ends = {"from_node": ids, "to_node": [*ids[1:], ids[0]]}
    links = pd.DataFrame({**ends, "capacity": 1000.0, "free_flow_time": 1.0})
    return teq.Network.from_frame(links, zones=ids)


def roads(network):
    """Each link's ends, capacity and time."""
    ends = ([network.node_ids[node] for node in end] for end in (network.tail, network.head))
    return list(zip(*ends, network.capacity.tolist(), network.free_flow_time.tolist(), strict=True))


def closed_nodes(network):
    return [network.node_ids[node] for node in network.closed.nonzero()]


def rows(text):
    """The cells of CSV text as a spreadsheet holds them, with numbers as numbers."""

    def typed(cell):
        return float(cell) if cell.replace(".", "", 1).isdecimal() else cell or None

    return [[typed(cell) for cell in line.split(",")] for line in text.splitlines()]


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows(cells) if isinstance(cells, str) else cells:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def omx(matrices, lookups=None, shape=None, attributes=()):
    with h5py.File(content := io.BytesIO(), "w") as file:
        file.attrs["OMX_VERSION"] = b"0.2"
        for name, values in matrices.items():
            file.create_dataset(f"data/{name}", data=values, chunks=True, compression="gzip")
            file.attrs["SHAPE"] = shape or np.shape(values)
        for name, ids in (lookups or {}).items():
            file[f"lookup/{name}"] = ids
        for name, attribute, value in attributes:
            file[name].attrs[attribute] = value
    return content.getvalue()


def refusal(read, *args, **options):
    """The message of the error that reading must raise."""
    with pytest.raises(teq.InputError) as caught:
        read(*args, **options)
    return str(caught.value)


def warned(read, *args, **options):
    """What reading gives, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = read(*args, **options)
    return result, "\n".join(str(w.message) for w in caught if w.category is teq.InputWarning)
