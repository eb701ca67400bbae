"""How well a result's flows match traffic counts.

A count is of the vehicles at a site: one link, both directions of a road, or all the links of a
station. The fit is measured over all sites, and by screenline, link type and volume, in the
statistics that agencies report.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .measures import Result, array, geh, label_links, name_of_set, road_types, stacked, vehicles_of

# The lower edges of the bands of volume: 0, 100, 250, 500, 1,000, 2,500, ...
VOLUME_BANDS = np.array([0, *np.outer(10 ** np.arange(2, 7), [1, 2.5, 5]).ravel()])


@dataclass(frozen=True, eq=False)
class Sites:
    """Counts, each of which is to be set against the sum of the flows on its links.

    Attributes:
        links: each site's link, then any others and -1 for the rest, ``[sites, 2 or more]``.
        counts: ``[sites]``, none of them NaN.
        screenlines: for each site, the screenlines that it belongs to. Most have none or one.
        daily: whether they are a day's. GEH is a measure for an hour, and is then NaN.
    """

    links: np.ndarray
    counts: np.ndarray
    screenlines: tuple[tuple[Hashable, ...], ...]
    daily: bool = False

    @classmethod
    def of(cls, counts: Sites | Tensor | ArrayLike) -> Sites:
        """The sites of counts ``[links]`` that are NaN where there is none."""
        if isinstance(counts, Sites):
            return counts
        values = torch.as_tensor(counts, dtype=torch.float64).detach().cpu().numpy()
        links = np.flatnonzero(~np.isnan(values))
        one_way = np.stack([links, np.full_like(links, -1)], 1)
        return cls(one_way, values[links], screenlines=((),) * len(links))

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def two_way(self) -> np.ndarray:
        """The mask of the sites that have more than one link."""
        return self.links[:, 1] >= 0

    def modelled(self, flows: Tensor) -> Tensor:
        """What flows ``[..., links]`` put past each site, ``[..., sites]``. Gradients pass."""
        links = torch.as_tensor(self.links, device=flows.device)
        return flows[..., links].masked_fill(links < 0, 0).sum(-1)

    def by_link(self, num_links: int) -> np.ndarray:
        """Counts ``[links]``, NaN where there is none.

        The links of one site get equal parts of what their own counts leave of its count.
        """
        values = np.full(num_links, np.nan)
        values[self.links[~self.two_way, 0]] = self.counts[~self.two_way]
        for links, total in zip(self.links[self.two_way], self.counts[self.two_way], strict=True):
            links = links[links >= 0]
            uncounted = links[np.isnan(values[links])]
            values[uncounted] = max(total - np.nansum(values[links]), 0) / max(len(uncounted), 1)
        return values


def validation(
    result: Result, counts: Mapping[str | None, Sites]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table of the sites, and one of the fit of each group of them.

    ``counts`` are by class, and under None those of all traffic. Where a class is counted, both
    tables begin with a column ``class``, which is blank for all traffic.
    """
    site_tables = {}
    fit_tables = {}
    for name, sites in counts.items():
        table = site_table(result, sites, name)
        flows = table["flow"].to_numpy()
        rows = [
            {"by": by, "group": group} | statistics(flows[among], sites.counts[among], sites.daily)
            for by, group, among in _groups(result, sites)
        ]
        site_tables[name] = table
        fit_tables[name] = pd.DataFrame(rows)
    return stacked(site_tables, "class"), stacked(fit_tables, "class")


def site_table(result: Result, sites: Sites, user_class: str | None = None) -> pd.DataFrame:
    """Each site's count and modelled vehicles. One with several links names the others."""
    network = result.network
    links = sites.links[:, 0]
    flow = array(sites.modelled(vehicles_of(result, user_class)))
    table = label_links(network).iloc[links].reset_index(drop=True)
    if sites.two_way.any():
        others = [[network.link_ids[link] for link in row[row >= 0]] for row in sites.links[:, 1:]]
        table["reverse_link_id"] = _labels(map(name_of_set, others))
    if network.link_type is not None:
        table["link_type"] = _labels(network.link_type[link] for link in links)
    if any(sites.screenlines):
        table["screenline"] = [", ".join(map(str, lines)) for lines in sites.screenlines]
    count = sites.counts
    misfit = geh(flow, count, sites.daily)
    return table.assign(count=count, flow=flow, error=flow - count, geh=misfit)


def statistics(flows: np.ndarray, counts: np.ndarray, daily: bool) -> dict[str, float]:
    """The usual measures of fit. One that the counts leave undefined is NaN.

    R² is the squared correlation, and %RMSE is the RMSE over the mean count.
    """
    errors = geh(flows, counts, daily)
    total = counts.sum() or np.nan
    rmse = np.sqrt(np.mean((flows - counts) ** 2))
    varied = np.ptp(flows) > 0 and np.ptp(counts) > 0
    return {
        "sites": len(counts),
        "count": counts.sum(),
        "flow": flows.sum(),
        "model_over_count": flows.sum() / total,
        "rmse": rmse,
        "percent_rmse": 100 * rmse * len(counts) / total,
        "r_squared": np.corrcoef(flows, counts)[0, 1] ** 2 if varied else np.nan,
        "mean_geh": errors.mean(),
        "geh_below_5": np.nan if daily else np.mean(errors < 5),
        "geh_of_total": float(geh(flows.sum(), counts.sum(), daily)),
    }


def _groups(result: Result, sites: Sites) -> Iterator[tuple[str, Hashable, np.ndarray]]:
    """What each group is grouped by, its name, and the mask of its sites."""
    yield "all", "all", np.ones(len(sites), bool)
    for line in dict.fromkeys(line for lines in sites.screenlines for line in lines):
        yield "screenline", line, np.array([line in lines for lines in sites.screenlines])
    if (types := result.network.link_type) is not None:
        codes, kinds = road_types([types[link] for link in sites.links[:, 0]])
        for code, kind in enumerate(kinds):
            yield "link_type", kind, codes == code
    bands = np.searchsorted(VOLUME_BANDS, sites.counts, side="right").clip(min=1) - 1
    for band in np.unique(bands):
        is_last = band + 1 == len(VOLUME_BANDS)
        upper = "or more" if is_last else f"to {VOLUME_BANDS[band + 1]:.0f}"
        yield "volume", f"{VOLUME_BANDS[band]:.0f} {upper}", bands == band


def _labels(values: Iterable[Hashable]) -> pd.Series:
    """A column that keeps whole numbers whole beside blanks."""
    return pd.Series([*values], dtype=object)
