"""What live orders say of stations and power, where a fleet has any to tell apart or to limit."""

import numpy as np
import polars as pl

from torchfleet.live.snapshot import Snapshot
from torchfleet.street import records as r
from torchfleet.street.physics import power_share


def with_stations(
    table: pl.DataFrame, seen: Snapshot, orders: np.ndarray, peak_kw: float
) -> pl.DataFrame:
    """`table` with a `station` if any are listed, and with `max_kw` if power is limited."""
    office, sites = seen.office, seen.office.sites
    plugging = np.isin(orders["task"], (r.CHARGE, r.DISCHARGE))
    station = np.where(plugging, orders["target"], 0)
    columns = {}
    if office.city.stations is not None or sites.is_depot.any():
        columns["station"] = pl.Series(sites.stations.names).gather(station)
    limit_kw = min(sites.fleet_limit_kw, peak_kw)
    if limit_kw < np.inf or (sites.limit_kw < np.inf).any():
        columns["max_kw"] = pl.Series(_grants(seen, orders["task"], station, limit_kw))
    elsewhere = pl.Series(~plugging)
    return table.with_columns(**{name: one.set(elsewhere, None) for name, one in columns.items()})


def _grants(seen: Snapshot, task: np.ndarray, station: np.ndarray, limit_kw: float) -> np.ndarray:
    """`[vehicle]`: power within every limit, first for those on a plug and then the emptiest."""
    office, fleet = seen.office, seen.fleet
    charger, power_kw = office.terms.charger, office.sites.stations.power_kw
    charge = fleet["kwh"] / fleet["battery_kwh"]
    is_new = ~np.isin(fleet["task"], (r.CHARGE, r.DISCHARGE))
    left = office.sites.limit_kw.copy()
    grants = np.zeros(len(fleet))
    for index in np.lexsort((charge, is_new)):
        if task[index] == r.CHARGE:
            full_kw = office.fleets[fleet["kind"][index]].charge_kw
            wanted = full_kw * power_share(charger, charge[index])
        elif task[index] == r.DISCHARGE:
            wanted = charger.discharge_kw
        else:
            continue
        at = station[index]
        grants[index] = np.floor(10 * min(wanted, power_kw[at], left[at], limit_kw) + 1e-9) / 10
        left[at] -= grants[index]
        limit_kw -= grants[index]
    return grants.clip(0)
