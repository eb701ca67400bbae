"""A weekday's traffic in Roanoke, Virginia, from its land use, fitted to its counts by gradient.

    python examples/roanoke/run.py FOLDER --out DIR

Households and jobs make trips of three purposes, and more come in by the external stations. One
equilibrium distributes them all and assigns them in four periods:

    rates × land use ──▶ trip ends ──▶ solve_day ──▶ vehicles ──▶ misfit to the counts
    speeds, capacities ──▶ roads ─────────┘

The gradient of the misfit comes back through the equilibrium to every parameter at once.
README.md says where to get the data.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

import torcheq as teq
from torcheq.demand import Gravity, Purpose

# What is taken as known. Times are minutes, and lengths are miles.

STATIONS = [*range(250, 255), *range(257, 268)]  # the nodes at which roads leave the region
HOURS = {"am": 2.6, "md": 5.5, "pm": 2.8, "nt": 5.0}  # of capacity, in periods that are not flat

# The agency's shares of a day's trips in those periods: outward, and returning.
SHARES = {
    "work": ([0.3643, 0.0718, 0.0224, 0.0415], [0.0045, 0.0822, 0.3568, 0.0566]),
    "other": ([0.1338, 0.1698, 0.1470, 0.0495], [0.0423, 0.1538, 0.1870, 0.1168]),
    "not_home": ([0.0833, 0.2429, 0.1425, 0.0313], [0.0833, 0.2429, 0.1425, 0.0313]),
}

# First guesses, all of them round figures.

LANE_CAPACITY = {  # vehicles an hour
    "interstate_principal_freeway": 2000,
    "minor_freeway": 1800,
    "highspeed_ramp": 1500,
    "lowspeed_ramp": 1000,
    "principal_arterial": 900,
    "major_arterial": 800,
    "minor_arterial": 700,
    "major_collector": 600,
    "minor_collector": 550,
    "local": 450,
    "unknown_type": 450,
    "centroid_connector": torch.inf,
    "external_station_connector": torch.inf,
}

# Vehicle trips a day, by the columns of zones.csv: for each household, worker, car and pupil, and
# for each job in industry, retail, busy retail, offices, services and colleges. Attractions are
# scaled to the productions, so only their proportions matter.
LAND_USES = ["HH", "WORK", "VEH", "SCHOOL", "IND", "RET", "HTRET", "OFF", "SER", "SG_COL"]
PRODUCED = {
    "work": [0, 1.25, 0, 0, 0, 0, 0, 0, 0, 0],
    "other": [1.4, 0, 0.9, 0, 0, 0, 0, 0, 0, 0],
    "not_home": [0.35, 0, 0, 0.2, 0.6, 2.2, 3.5, 0.7, 0.8, 1],
}
ATTRACTED = {
    "work": [0, 0, 0, 0, 1, 1, 1, 1, 1, 1],
    "other": [0.5, 0, 0, 0.7, 0.2, 5, 8, 0.8, 1.5, 3],
    "not_home": PRODUCED["not_home"],
    "external": [0.5, 0, 0, 0, 1, 2, 2, 1, 1, 1],
}

# What is fitted: each group's first guesses, and their spread, which is about the relative error
# that would not surprise. A parameter is its guess × exp(spread × z), and the fit pays z² for it.
GUESSES = {
    **{f"{k} produced": (pd.Series(x, LAND_USES), 0.3) for k, x in PRODUCED.items()},
    **{f"{k} attracted": (pd.Series(x, LAND_USES), 0.5) for k, x in ATTRACTED.items()},
    "district factor": (pd.Series(1.0, range(1, 13)), 0.12),
    "gamma": (pd.Series({"work": 10, "other": 5.5, "not_home": 5.5, "external": 10}), 0.4),
    "odds of passing through": (pd.Series({"other roads": 0.15, "interstate": 1.0}), 0.8),
    "speed factor": (pd.Series(1.0, [*LANE_CAPACITY]), 0.1),
    "delay at capacity": (pd.Series(0.8, [*LANE_CAPACITY]), 0.5),
    "minutes a mile": (pd.Series({"driving": 0.2, "across a zone": 1.5}), 0.5),
}


@dataclass
class City:
    """What the folder says. Zones are the agency's, and then the stations."""

    network: teq.Network  # with an hour's capacities
    counts: Tensor  # a day's, [links], and NaN where there is none
    land_use: pd.DataFrame  # a row for each zone
    entering: Tensor  # vehicles at the stations, [zones, periods]
    leaving: Tensor
    on_interstate: Tensor  # a mask of the zones


def read_city(folder: Path) -> City:
    land_use = pd.read_csv(folder / "zones.csv").dropna(subset="N")  # its last row is a stray mark
    land_use.index = land_use["N"].astype(int)
    network = teq.read_network(
        folder,
        zones=[*land_use.index, *STATIONS],
        columns={"directed": None},  # every row is one direction, whatever this column says
        uses={"c": "car", "t": "transit", "p": "pedestrian", "b": "bike"},
        length_unit="mi",
        speed_unit="mph",
        capacities=pd.DataFrame(LANE_CAPACITY.items(), columns=["type", "lane_capacity"]),
    )

    # Some ids come twice in this file, and link.csv gives the later link a new one.
    table = pd.read_csv(folder / "links_vol.csv").drop_duplicates("link_id").set_index("link_id")
    table = table.reindex(network.link_ids)
    counts = torch.tensor(table["AAWDT"].where(table["AAWDT"] > 0).to_numpy(float))

    # It also has the results of the agency's model. Only those at the stations are used.
    volumes = torch.tensor(table[[f"mpo_vol_{period}" for period in HOURS]].to_numpy(float))
    entering, leaving = torch.zeros(2, network.num_zones, len(HOURS), dtype=torch.float64)
    on_interstate = torch.zeros(network.num_zones, dtype=torch.bool)
    interstate = torch.tensor([kind.startswith("interstate") for kind in network.link_type])
    for zone in map(network.zone_ids.index, STATIONS):
        node = network.zone_nodes[zone]
        way_in, way_out = network.tail == node, network.head == node
        entering[zone], leaving[zone] = volumes[way_in].sum(0), volumes[way_out].sum(0)
        on_interstate[zone] = torch.isin(network.head[way_in], network.tail[interstate]).any()

    land_use = land_use[[*LAND_USES, "ACRES", "DISTRICT"]].reindex(network.zone_ids, fill_value=0)
    return City(network, counts, land_use, entering, leaving, on_interstate)


class Model(torch.nn.Module):
    """From parameters to a day's equilibrium. Each call starts from the last one's solution."""

    def __init__(self, city: City) -> None:
        super().__init__()
        self.city, self.last_day = city, None
        self.z = torch.nn.ParameterDict(
            {name: torch.zeros(len(x), dtype=torch.float64) for name, (x, _) in GUESSES.items()}
        )

    def value(self, name: str) -> Tensor:
        guesses, spread = GUESSES[name]
        return torch.tensor(guesses.to_numpy(float)) * torch.exp(spread * self.z[name])

    def forward(self) -> teq.Day:
        purposes = [*map(self.residents, SHARES), *self.visitors()]
        day = teq.solve_day(self.periods(), purposes, start=self.last_day)
        self.last_day = day.detach()
        return day

    def periods(self) -> dict[str, teq.Network]:
        network = self.city.network
        kinds = torch.tensor([*map([*LANE_CAPACITY].index, network.link_type)])
        roads = network.replace(
            free_flow_time=network.free_flow_time / self.value("speed factor")[kinds],
            alpha=self.value("delay at capacity")[kinds],
            beta=2.0,  # gentler than the usual 4, since streets slow down long before they are full
            distance_factor=self.value("minutes a mile")[0],
        )
        return {name: roads.replace(capacity=x * roads.capacity) for name, x in HOURS.items()}

    def residents(self, name: str) -> Purpose:
        """Trips between the region's zones. Those within one cost more the larger it is."""
        miles_across = torch.tensor(self.city.land_use["ACRES"].to_numpy() / 640).sqrt()
        gravity = Gravity(
            self.trip_ends(f"{name} produced"),
            self.trip_ends(f"{name} attracted"),
            self.gamma(name),
            pair_costs=torch.diag(self.value("minutes a mile")[1] * miles_across),
            balance="departures",
        )
        return Purpose(name, gravity, *map(by_period, SHARES[name]))

    def visitors(self) -> list[Purpose]:
        """The stations' vehicles, which either pass through or have one end in the region."""
        city = self.city
        volumes = (city.entering + city.leaving).sum(1)
        inward, outward = (x.sum(0) / volumes.sum() for x in (city.entering, city.leaving))

        # Those that pass through favour a busy station that is far away. Dividing by the larger
        # of two stations' sums keeps the matrix symmetric, and each station within its share.
        odds = self.value("odds of passing through")[city.on_interstate.long()]
        passing = volumes * odds / (1 + odds)
        places = city.network.coordinates[city.network.zone_nodes]
        apart = (places[:, None] - places).square().sum(-1)
        sums = apart @ passing
        through = passing[:, None] * passing * apart / torch.maximum(sums[:, None], sums)

        sizes = self.trip_ends("external attracted")
        gravity = Gravity(volumes - through.sum(1), None, self.gamma("external"), prior=sizes)
        return [
            Purpose("external", gravity, by_period(inward), by_period(outward)),
            Purpose("through", through / 2, by_period(inward + outward)),  # each has two ends
        ]

    def trip_ends(self, rates: str) -> Tensor:
        land_use = self.city.land_use
        districts = torch.tensor(land_use["DISTRICT"].to_numpy(int)) - 1
        trips = torch.tensor(land_use[LAND_USES].to_numpy(float)) @ self.value(rates)
        return self.value("district factor")[districts] * trips

    def gamma(self, purpose: str) -> Tensor:
        return self.value("gamma")[[*ATTRACTED].index(purpose)]

    def table(self) -> pd.DataFrame:
        """Each parameter's first guess and fitted value."""
        groups = {
            name: pd.DataFrame({"guess": guesses, "fitted": self.value(name).tolist()})
            for name, (guesses, _) in GUESSES.items()
        }
        return pd.concat(groups, names=["group", "parameter"]).query("guess > 0")


def by_period(shares: list[float] | Tensor) -> dict:
    return dict(zip(HOURS, shares, strict=True))


def fit(model: Model, counts: Tensor, steps: int) -> teq.Day:
    """Move the parameters towards the most probable, given the counts that are not NaN."""
    counted = counts.isfinite()
    expected_error = 300 * (counts[counted] + 1000) ** 0.2  # 1,300 on 500, and 2,500 on 40,000
    optimizer = torch.optim.Adam(model.parameters(), lr=0.3, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, total_iters=steps)
    for step in range(steps):
        day = model()
        misfit = ((day.vehicles - counts)[counted] / expected_error).square().sum()
        surprise = sum(z.square().sum() for z in model.parameters())
        optimizer.zero_grad()
        (misfit + surprise).backward()
        optimizer.step()
        schedule.step()
        if step % 5 == 0:
            print(f"  step {step:2}, RMSE {percent_rmse(day, counts):.1f}%", flush=True)
    with torch.no_grad():
        return model()


def percent_rmse(day: teq.Day, counts: Tensor) -> float:
    errors = day.vehicles.detach() - counts
    return float(100 * errors.square().nanmean().sqrt() / counts.nanmean())


def held_out(city: City, fold: int) -> Tensor:
    """A mask of a third of the counted links. A road's two ways count alike, so stay together."""
    counted = city.counts.isfinite()
    ends = torch.stack([city.network.tail, city.network.head], 1).sort(1).values
    roads, road_of_count = ends[counted].unique(dim=0, return_inverse=True)
    folds = torch.randperm(len(roads), generator=torch.Generator().manual_seed(0)) % 3
    return counted.masked_scatter(counted, folds[road_of_count] == fold)


def main(folder: Path, out: Path, steps: int = 25, fold: int = 0) -> None:
    if (folder / "hwy").is_dir():  # where the public repository keeps the roads
        folder = folder / "hwy"
    city = read_city(folder)
    model = Model(city)
    hidden = held_out(city, fold)
    seen, unseen = (city.counts.where(mask, torch.nan) for mask in (~hidden, hidden))

    before = fit(model, seen, steps=0)
    print(f"Fitting to {seen.isfinite().sum()} counts, with {hidden.sum()} held out")
    trial = fit(model, seen, steps)
    print("Fitting to all the counts")
    day = fit(model, city.counts, steps * 3 // 5)

    print(f"RMSE on the held-out counts, at the first guesses: {percent_rmse(before, unseen):.1f}%")
    print(f"RMSE on the held-out counts, fitted to the others: {percent_rmse(trial, unseen):.1f}%")
    print(f"RMSE on all the counts, fitted to them all: {percent_rmse(day, city.counts):.1f}%")
    print(f"Relative gap: {day.gap:.0e}")

    day.save(out / "day")
    model.table().to_csv(out / "parameters.csv")
    links = pd.DataFrame({"vehicles": day.vehicles, "count": city.counts}, city.network.link_ids)
    every_link = pd.read_csv(folder / "link.csv")["link_id"]  # with those that are closed to cars
    links.reindex(every_link).fillna({"vehicles": 0}).to_csv(out / "links.csv")
    teq.plot.flow_map(day).savefig(out / "map.png")
    teq.plot.error_map(day, city.counts).savefig(out / "errors.png")
    teq.plot.counts(trial, unseen).savefig(out / "held_out.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="has link.csv, zones.csv and the rest")
    parser.add_argument("--out", type=Path, default=Path("roanoke"), help="where results go")
    parser.add_argument("--steps", type=int, default=25, help="of the first fit")
    parser.add_argument("--fold", type=int, default=0, choices=range(3), help="the third held out")
    main(**vars(parser.parse_args()))
