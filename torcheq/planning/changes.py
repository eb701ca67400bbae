"""How an adjustment moved the trips: their mix of classes, their ends and their lengths."""

import pandas as pd

from ..analysis.measures import array, part_of
from ..equilibrium import Equilibrium
from .lengths import Bands, mean_of, shortest_distances


def changes(before: Equilibrium, after: Equilibrium) -> dict[str, pd.DataFrame]:
    """``Estimate.totals``, ``Estimate.trip_ends`` and ``Estimate.lengths``."""
    network, stages = before.network, {"before": before, "after": after}
    distances = shortest_distances(network)
    totals, ends = [], []
    for name in (*before.classes, None):
        label = {"class": name or ""} if before.classes else {}
        trips = {stage: part_of(result, name).demand for stage, result in stages.items()}
        sums = {stage: float(x.sum()) for stage, x in trips.items()}
        totals.append(
            label
            | {f"trips_{stage}": x for stage, x in sums.items()}
            | {f"share_{stage}": x / float(stages[stage].demand.sum()) for stage, x in sums.items()}
            | {f"mean_length_{stage}": mean_of(distances, x) for stage, x in trips.items()}
        )
        margins = {
            f"{end}_{stage}": array(x.sum(dim))
            for end, dim in (("departures", 1), ("arrivals", 0))
            for stage, x in trips.items()
        }
        ends.append(pd.DataFrame({"zone": list(network.zone_ids), **label, **margins}))
    bands = Bands.quantiles(distances, before.demand)
    return {
        "totals": pd.DataFrame(totals),
        "trip_ends": pd.concat(ends, ignore_index=True),
        "lengths": bands.table(before=before.demand, after=after.demand),
    }
