"""OpenStreetMap extracts: the ways that a car may use, cut into edges where they meet."""

from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from torchfleet.data.places.geometry import km_between
from torchfleet.data.roads.markup import elements
from torchfleet.data.roads.road_map import CLASS_KMH, RoadMap, both_ways, geo_module, posted_kmh
from torchfleet.support.errors import InputError
from torchfleet.tables.files import Member

LONGEST_EDGE_KM = 0.4  # a longer stretch is cut at its bends, so that places along it are near

_ACCESS_TAGS = ("taxi", "motorcar", "motor_vehicle", "vehicle", "access")  # the first one decides
_CLOSED = ("no", "private", "agricultural", "forestry", "emergency", "delivery")


@dataclass(frozen=True, kw_only=True)
class Way:
    """A road, with its nodes in the direction of travel."""

    nodes: list[int]
    two_way: bool
    highway: str
    kmh: float | None


def read_pbf(file: Member) -> RoadMap:
    """The roads of an `.osm.pbf` file."""
    osmium = geo_module("osmium", file.name)
    # A buffer, because osmium would download a file whose name looks like an address.
    source = osmium.io.FileBuffer(file.whole(), "pbf")
    ways, places = [], []
    try:
        highways = osmium.filter.KeyFilter("highway")
        for item in osmium.FileProcessor(source, osmium.osm.WAY).with_filter(highways):
            if way := _drivable([node.ref for node in item.nodes], dict(item.tags)):
                ways.append(way)
        used = {node for way in ways for node in way.nodes}
        nodes = osmium.FileProcessor(source, osmium.osm.NODE)
        if min(used, default=0) >= 0:  # the filter cannot hold the ids of unsaved edits
            nodes = nodes.with_filter(osmium.filter.IdFilter(used))
        places = [(node.id, node.lat, node.lon) for node in nodes if node.location.valid()]
    except RuntimeError as error:
        raise InputError(f"{file.name}: is damaged, or cut short ({error}).") from None
    schema = {"node": pl.Int64, "lat": pl.Float64, "lon": pl.Float64}
    return _cut_into_edges(file.name, ways, pl.DataFrame(places, schema, orient="row"))


def read_xml(file: Member) -> RoadMap:
    """The roads of an OpenStreetMap XML file."""
    ways, ids, lats, lons = [], array("q"), array("d"), array("d")
    for element in elements(file, ("node", "way", "relation")):
        if element.get("action") == "delete" or element.get("visible") == "false":
            continue
        try:
            if element.tag == "node":
                ids.append(int(element.attrib["id"]))
                lats.append(float(element.get("lat", "nan")))
                lons.append(float(element.get("lon", "nan")))
            elif element.tag == "way":
                nodes = [int(node.attrib["ref"]) for node in element.iter("nd")]
                tags = {tag.get("k", ""): tag.get("v", "") for tag in element.iter("tag")}
                if way := _drivable(nodes, tags):
                    ways.append(way)
        except (KeyError, ValueError, OverflowError) as error:
            raise InputError(
                f"{file.name}: {element.tag} {element.get('id', 'without an id')} "
                f"has a missing or unreadable number ({error})."
            ) from None
    places = pl.DataFrame({"node": np.array(ids), "lat": np.array(lats), "lon": np.array(lons)})
    return _cut_into_edges(file.name, ways, places.drop_nans())


def _drivable(nodes: list[int], tags: Mapping[str, Any]) -> Way | None:
    """The way, unless cars cannot count on using it."""
    tags = {key: value for key, value in tags.items() if value != "nan"}  # as OSMnx writes a blank
    highway = tags.get("highway")
    access = next((tags[key] for key in _ACCESS_TAGS if key in tags), "yes")
    if highway not in CLASS_KMH or access in _CLOSED or tags.get("area") == "yes":
        return None
    implied = highway == "motorway" or tags.get("junction") in ("roundabout", "circular")
    oneway = tags.get("oneway", "yes" if implied else "no").lower()
    if oneway == "reversible":
        return None
    backwards = oneway in ("-1", "reverse")
    return Way(
        nodes=nodes[::-1] if backwards else nodes,
        two_way=not backwards and oneway not in ("yes", "true", "1"),
        highway=highway,
        kmh=posted_kmh(tags.get("maxspeed")),
    )


def _cut_into_edges(name: str, ways: list[Way], places: pl.DataFrame) -> RoadMap:
    """Edges between the nodes that ways share. A way breaks where the extract lacks a node."""
    if not ways:
        raise InputError(f"{name}: holds no road that cars may use.")
    places = places.unique("node", keep="last", maintain_order=True)
    facts = pl.DataFrame(map(vars, ways), schema_overrides={"kmh": pl.Float64})
    points = facts.with_row_index("way").explode("nodes").rename({"nodes": "node"})
    points = points.join(places, on="node", how="left", maintain_order="left")

    lat_lon = points.select("lat", "lon").to_numpy()
    way = points["way"].to_numpy()
    onward_km = np.append(km_between(lat_lon[:-1], lat_lon[1:]), np.nan)
    goes_on = np.append(way[:-1] == way[1:], False) & ~np.isnan(onward_km)
    arrives = np.roll(goes_on, 1)
    points = points.with_columns(
        next_node=pl.col("node").shift(-1),
        km=np.where(goes_on, onward_km, 0.0),
        goes_on=goes_on,
        arrives=arrives,
    )
    stretch = (pl.col("km").cum_sum() - pl.col("km")).over("way") // LONGEST_EDGE_KM
    starts_edge = pl.col("node").is_duplicated() | ~pl.col("arrives") | (stretch.diff() != 0)
    edges = (
        points.with_columns(edge=starts_edge.cum_sum())
        .filter("goes_on")
        .group_by("edge", maintain_order=True)
        .agg(
            pl.col("two_way", "highway", "kmh").first(),
            from_node=pl.col("node").first(),
            to_node=pl.col("next_node").last(),
            km=pl.col("km").sum(),
        )
    )
    ends = pl.concat([edges["from_node"], edges["to_node"]]).implode()
    junctions = places.filter(pl.col("node").is_in(ends))
    return RoadMap.of(name, junctions, both_ways(edges, pl.col("two_way")))
