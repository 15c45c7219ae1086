"""What a replay leaves behind: tables of trips, activities and grid load, and the accounts."""

from dataclasses import dataclass, fields
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchfleet.model.city import City
from torchfleet.model.days import Days
from torchfleet.street import records as r
from torchfleet.street.day import Day
from torchfleet.support.storage import PathLike, replacing

TABLES_VERSION = 1
CYCLE = 0.6  # a charge cycle is 20% to 80%, as in the scenario MPC paper
LONG_WAIT_SECONDS = 600
EARNED = ("fares", "v2g_revenue", "charge_value")
PAID = ("driving_cost", "energy_cost", "wear_cost", "service_cost", "overflow_cost")


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """The days of a replay, as Polars tables."""

    trips: pl.DataFrame  # a row for each request
    activities: pl.DataFrame  # for each drive, and each step on a plug or in its queue
    vehicles: pl.DataFrame  # for each vehicle and day
    grid_load: pl.DataFrame  # for each zone and step
    accounts: pl.DataFrame  # for each day, under the flow simulator's headings

    def summary(self) -> dict[str, Any]:
        """The headline figures. Money is per day, and distances are per vehicle and day."""
        waits = self.trips["wait_seconds"].drop_nulls()
        money = self.accounts.drop("date").mean().row(0, named=True)
        car = self.vehicles.drop("date").mean().row(0, named=True)
        bought, sold = (self.grid_load[c].sum() for c in ("bought_kwh", "sold_kwh"))
        served, days = int((self.trips["fate"] == "served").sum()), len(self.accounts)
        quantiles = {"median": 0.5, "p75": 0.75, "p95": 0.95}
        return {
            "requests": len(self.trips),
            "served": served,
            "served_share": served / len(self.trips) if len(self.trips) else None,
            **{f"wait_{k}_seconds": waits.quantile(q, "linear") for k, q in quantiles.items()},
            "long_waits_per_day": int((waits > LONG_WAIT_SECONDS).sum()) / days,
            **{f"{name}_per_vehicle": car[name] for name in ("km", *_KM.values(), "charge_cycles")},
            "price_per_kwh": money["energy_cost"] * days / float(bought) if bought else None,
            "bought_kwh": float(bought) / days,
            "sold_kwh": float(sold) / days,
            "v2g_revenue": money["v2g_revenue"],
            "profit": money["profit"],
            "queue_minutes_per_vehicle": car["queue_minutes"],
            "rescues": int(self.vehicles["rescues"].sum()),
            "stranded": int(self.vehicles["stranded"].sum()),
        }

    def save(self, folder: PathLike) -> None:
        """Write each table to `folder` as a Parquet file of its name."""
        for table in fields(self):
            stamp = {"torchfleet": f"replay {table.name} {TABLES_VERSION}"}
            with replacing(Path(folder, f"{table.name}.parquet")) as scratch:
                getattr(self, table.name).write_parquet(scratch, metadata=stamp)

    def __repr__(self) -> str:
        return f"Replay({len(self.accounts)} days, {len(self.trips):,} requests)"


_KM = {
    r.SERVE: "loaded_km",
    r.PICKUP: "pickup_km",
    r.RELOCATE: "relocation_km",
    r.TO_PLUG: "to_plug_km",
    r.RETURN: "return_km",
}


def collect(city: City, days: Days, played: list[Day]) -> Replay:
    """The tables of finished days."""
    parts = []
    for row, day in enumerate(played):
        log = day.activities
        log = log[np.lexsort((log["end"], log["start"], log["vehicle"]))]
        prices = days.buy_price[row].numpy(), days.sell_price[row].numpy()
        trips, grid = _trips(city, day), _grid_load(city, day, log, *prices)
        tables = trips, _activities(city, log), _vehicles(day, log), grid
        tables_of_day = (*tables, _accounts(day, log, trips, grid))
        parts.append([_dated(table, days.dates[row], city.timezone) for table in tables_of_day])
    return Replay(*(pl.concat(tables) for tables in zip(*parts, strict=True)))


def _dated(table: pl.DataFrame, day: date, timezone: str) -> pl.DataFrame:
    """`table` led by its date, and by the local time of its `minute` if it has one."""
    lead = [pl.lit(day).alias("date")]
    if "minute" in table.columns:
        clock = pl.lit(day).cast(pl.Datetime("ms")) + pl.duration(
            milliseconds=(pl.col("minute") * 60_000).round().cast(pl.Int64), time_unit="ms"
        )
        local = clock.dt.replace_time_zone(timezone, ambiguous="earliest", non_existent="null")
        lead.append(local.alias("time"))
    return table.select(*lead, pl.all())


def _table(**columns: Any) -> pl.DataFrame:
    arrays = {
        k: v if isinstance(v, pl.Series) else np.array(v, ndmin=1) for k, v in columns.items()
    }
    return pl.DataFrame(arrays, nan_to_null=True)


def _named(names: tuple[str, ...], index: np.ndarray) -> pl.Series:
    return pl.Series(names, dtype=pl.String).gather(np.ascontiguousarray(index))


def _steps(day: Day, minute: np.ndarray) -> np.ndarray:
    return (minute // day.network.step_minutes).astype(int).clip(max=day.network.steps - 1)


def _trips(city: City, day: Day) -> pl.DataFrame:
    asked = day.requests
    fare = city.fare[_steps(day, asked["minute"]), asked["origin"], asked["destination"]]
    return _table(
        minute=asked["minute"],
        origin=_named(city.zone_names, asked["origin"]),
        destination=_named(city.zone_names, asked["destination"]),
        fate=_named(r.FATES, asked["fate"]),
        vehicle=pl.Series(asked["vehicle"].copy()).replace(-1, None),
        wait_seconds=60 * (asked["picked_up"] - asked["minute"]),
        pickup_seconds=60 * (asked["picked_up"] - asked["assigned"]),
        ride_seconds=60 * (asked["dropped_off"] - asked["picked_up"]),
        km=asked["km"],
        fare=fare.astype(float) * (asked["fate"] == r.SERVED),
    )


def _activities(city: City, log: np.ndarray) -> pl.DataFrame:
    return _table(
        vehicle=log["vehicle"],
        activity=_named(r.TASKS, log["task"]),
        zone=_named(city.zone_names, log["zone"]),
        start_minute=log["start"],
        end_minute=log["end"],
        km=log["km"],
        battery_change_kwh=log["kwh"],
    )


def _vehicles(day: Day, log: np.ndarray) -> pl.DataFrame:
    cars = day.vehicles

    def total(values: np.ndarray, *tasks: int) -> np.ndarray:
        return np.bincount(log["vehicle"], values * np.isin(log["task"], tasks), len(cars)) + 0.0

    return _table(
        vehicle=np.arange(len(cars), dtype=np.int32),
        type=cars["kind"],
        battery_kwh=cars["battery_kwh"],
        start_kwh=day.start_kwh,
        charged_kwh=total(log["kwh"], r.CHARGE),
        discharged_kwh=total(-log["kwh"], r.DISCHARGE),
        driven_kwh=total(-log["kwh"], *_KM),
        idle_kwh=cars["idle_kwh"],
        end_kwh=cars["kwh"],
        km=total(log["km"], *_KM),
        **{name: total(log["km"], task) for task, name in _KM.items()},
        charge_cycles=total(log["kwh"], r.CHARGE) / cars["battery_kwh"] / CYCLE,
        queue_minutes=total(log["end"] - log["start"], r.QUEUE),
        rescues=cars["rescues"],
        stranded=cars["task"] == r.STRANDED,
    )


def _grid_load(
    city: City, day: Day, log: np.ndarray, buy: np.ndarray, sell: np.ndarray
) -> pl.DataFrame:
    network, fleet = day.network, day.fleets[0]
    step, zone = np.indices((network.steps, network.zones)).reshape(2, -1)
    cell = _steps(day, log["start"]) * network.zones + log["zone"]

    def total(values: np.ndarray, task: int) -> np.ndarray:
        return np.bincount(cell, values * (log["task"] == task), len(step)) + 0.0

    bought = total(log["kwh"], r.CHARGE) / fleet.charge_efficiency
    sold = total(-log["kwh"], r.DISCHARGE) * fleet.discharge_efficiency
    billed = [bought, sold]
    if fleet.tariff.per == "minute":
        minutes = (log["end"] - log["start"]) * (log["kwh"] != 0)
        billed = [total(minutes, task) for task in (r.CHARGE, r.DISCHARGE)]
    factor = network.zone_price_factor.numpy()[zone]
    return _table(
        minute=step * network.step_minutes,
        zone=_named(city.zone_names, zone),
        net_kw=(bought - sold) * 60 / network.step_minutes,
        bought_kwh=bought,
        sold_kwh=sold,
        cost=billed[0] * buy[step] * factor,
        revenue=billed[1] * sell[step] * factor,
    )


def _accounts(day: Day, log: np.ndarray, trips: pl.DataFrame, grid: pl.DataFrame) -> pl.DataFrame:
    network, fleet, asked, cars = day.network, day.fleets[0], day.requests, day.vehicles

    def worth(kwh: np.ndarray) -> float:
        """A battery of any size is valued by its state of charge, and in proportion to its size."""
        top = network.levels - 1
        value = np.interp(kwh / cars["battery_kwh"] * top, range(top + 1), network.terminal_value)
        return float(value @ cars["battery_kwh"] / (network.kwh_per_level * top))

    # As in the flow simulator, waiting is priced by whole steps without a vehicle.
    since = asked["deadline"] - day.settings.patience_minutes
    waited = (np.fmin(asked["assigned"], asked["deadline"]) - since) // network.step_minutes
    penalty = network.lost_penalty.numpy()[asked["origin"], asked["destination"]]
    spaces = np.inf if network.parking is None else network.parking.numpy()
    plugged = np.isin(log["task"], (r.CHARGE, r.DISCHARGE))
    money = {
        "fares": trips["fare"].sum(),
        "v2g_revenue": grid["revenue"].sum(),
        "charge_value": worth(cars["kwh"]) - worth(day.start_kwh),
        "driving_cost": fleet.cost_per_km * log["km"].sum(),
        "energy_cost": grid["cost"].sum(),
        "wear_cost": fleet.wear_per_kwh * np.abs(log["kwh"][plugged]).sum(),
        "service_cost": network.wait_cost * waited.clip(0, network.patience_steps).sum()
        + penalty @ (asked["fate"] != r.SERVED),
        "overflow_cost": network.overflow_cost * (day.standing - spaces).clip(0).sum(),
    }
    profit = sum(money[name] for name in EARNED) - sum(money[name] for name in PAID)
    return _table(profit=float(profit), **{name: float(value) for name, value in money.items()})
