"""Graphs as OSMnx saves them."""

import re
from xml.etree.ElementTree import Element

import polars as pl

from torchfleet.data.roads.markup import elements
from torchfleet.data.roads.road_map import CLASS_KMH, RoadMap, both_ways, in_degrees, posted_kmh
from torchfleet.support.errors import InputError
from torchfleet.tables.files import Member

_NOT_FOR_CARS = (
    *("footway", "path", "pedestrian", "steps", "corridor", "elevator", "cycleway"),
    *("bridleway", "track", "busway", "construction", "proposed"),
)
_NODE = ("node", "x", "y")
_EDGE = ("from_node", "to_node", "directed", "length", "travel_time", "speed_kph", "highway")


def read_graphml(file: Member) -> RoadMap:
    """The roads of a GraphML file whose nodes have `x` and `y`."""
    names: dict[str | None, str] = {}  # a key's id -> what it holds
    nodes, edges, graph = [], [], dict[str, str]()

    def values(element: Element) -> dict[str, str]:
        data = {names.get(one.get("key"), ""): one.text or "" for one in element.findall("data")}
        return data | element.attrib

    for element in elements(file, ("key", "node", "edge", "graph")):
        if element.tag == "key":
            names[element.get("id")] = element.get("attr.name", "")
        elif element.tag == "node":
            nodes.append(_node(values(element)))
        elif element.tag == "edge":
            edges.append(_edge(values(element)))
        else:
            graph = values(element)

    places = pl.DataFrame(nodes, dict.fromkeys(_NODE, pl.String), orient="row")
    places = places.with_columns(_number("x"), _number("y")).drop_nulls()
    if not len(places):
        raise InputError(f'{file.name}: no node has an "x" and a "y". Save the graph with OSMnx.')
    links = pl.DataFrame(edges, dict.fromkeys(_EDGE, pl.String), orient="row")
    links = links.filter(~pl.col("highway").is_in(_NOT_FOR_CARS).fill_null(False))
    links = links.with_columns(
        km=_number("length") / 1000,
        minutes=_number("travel_time") / 60,
        kmh=_number("speed_kph"),
    )
    usually = "false" if graph.get("edgedefault") == "undirected" else "true"
    links = both_ways(links, pl.col("directed").fill_null(usually) == "false")
    return RoadMap.of(file.name, in_degrees(file.name, places, graph.get("crs")), links)


def _number(column: str) -> pl.Expr:
    return pl.col(column).str.strip_chars().cast(pl.Float64, strict=False).fill_nan(None)


def _node(values: dict[str, str]) -> tuple[str | None, ...]:
    return values.get("id"), values.get("x", values.get("lon")), values.get("y", values.get("lat"))


def _edge(values: dict[str, str]) -> tuple[str | None, ...]:
    # An edge that joins several ways has a list of their classes.
    classes = re.findall(r"\w+", values.get("highway", ""))
    highway = next((name for name in classes if name in CLASS_KMH), next(iter(classes), None))
    return (
        values.get("source"),
        values.get("target"),
        values.get("directed"),
        values.get("length"),
        values.get("travel_time"),
        values.get("speed_kph") or str(posted_kmh(values.get("maxspeed")) or ""),
        highway,
    )
