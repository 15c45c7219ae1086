"""A table of nodes and a table of edges: FleetPy's, or with seconds for each hour."""

import re
from pathlib import Path

import polars as pl

from torchfleet.data.layouts import EDGES, NODES
from torchfleet.data.roads.road_map import HOURS, RoadMap, both_ways, in_degrees
from torchfleet.data.settings import DataSettings
from torchfleet.support.errors import InputError
from torchfleet.tables.layout import Layout
from torchfleet.tables.reader import open_tables
from torchfleet.tables.tally import Tally

_HOURLY = re.compile(r"\+(?:seconds|travel_?time)[_ ]?h?(\d\d?)", re.IGNORECASE)


def read_tables(path: Path, settings: DataSettings) -> RoadMap:
    """The map whose tables lie in the folder `path`, in its `base`, or beside the file `path`."""
    node_file, edge_file = _find_tables(path)
    nodes = _read(node_file, NODES, settings).rename({"node_x": "x", "node_y": "y"})
    nodes = nodes.with_columns(pl.col("node").cast(pl.String))
    crs_file = node_file.with_name("crs.info")
    crs = crs_file.read_text("utf-8-sig", "replace").strip() if crs_file.is_file() else None

    rows = _read(edge_file, EDGES, settings)

    def given(role: str) -> pl.Expr:
        return pl.col(role) if role in rows else pl.lit(None, pl.Float64)

    edges = rows.select(
        pl.col("from_node", "to_node").cast(pl.String),
        *_hourly_minutes(edge_file, rows),
        km=pl.coalesce(given("edge_km"), given("edge_metres") / 1000),
        minutes=pl.coalesce(given("edge_minutes"), given("edge_seconds") / 60),
        kmh=given("edge_kmh"),
        highway=given("road_class").cast(pl.String),
        two_way=given("two_way").cast(pl.String).str.to_lowercase().is_in(["1", "true", "yes"]),
    )
    edges = both_ways(edges, pl.col("two_way"))
    return RoadMap.of(str(path), in_degrees(str(node_file), nodes, crs), edges)


def _find_tables(path: Path) -> tuple[Path, Path]:
    if path.is_file():
        names = (re.sub("nodes|edges", kind, path.name) for kind in ("nodes", "edges"))
        pairs = [tuple(map(path.with_name, names))]
    else:
        found = [*sorted(path.glob("[!.]*")), *sorted(path.glob("base/[!.]*"))]
        tables = [file for file in found if "nodes" in file.name and "json" not in file.suffix]
        pairs = [(file, file.with_name(file.name.replace("nodes", "edges"))) for file in tables]
    for nodes, edges in pairs:
        if nodes != edges and nodes.is_file() and edges.is_file():
            return nodes, edges
    raise InputError(
        f"{path}: is not a road map. Give an .osm.pbf, OpenStreetMap XML or GraphML file, "
        "or a folder that holds both nodes.csv and edges.csv."
    )


def _read(file: Path, layout: Layout, settings: DataSettings) -> pl.DataFrame:
    tables = open_tables([file], [layout], settings.reading)
    return pl.concat([table.read(Tally()) for table in tables], how="diagonal_relaxed")


def _hourly_minutes(file: Path, rows: pl.DataFrame) -> list[pl.Expr]:
    columns = {int(found[1]): name for name in rows.columns if (found := _HOURLY.fullmatch(name))}
    if not columns:
        return []
    if lacking := sorted(set(range(24)) - set(columns)):
        raise InputError(
            f"{file}: has seconds by hour, but none for hour {lacking[0]}. "
            "Give all of seconds_00 to seconds_23."
        )
    return [(pl.col(columns[hour]) / 60).alias(name) for hour, name in enumerate(HOURS)]
