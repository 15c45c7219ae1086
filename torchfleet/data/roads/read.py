"""Telling the formats of a road map apart, by what a file holds and not by its name."""

from pathlib import Path

from torchfleet.data.roads.edge_tables import read_tables
from torchfleet.data.roads.graphml import read_graphml
from torchfleet.data.roads.markup import root_tag
from torchfleet.data.roads.osm import read_pbf, read_xml
from torchfleet.data.roads.road_map import RoadMap
from torchfleet.data.settings import DataSettings
from torchfleet.support.errors import InputError
from torchfleet.tables.files import members

_BEFORE_MARKUP = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"  # byte-order marks and white space


def read_map(path: Path, settings: DataSettings) -> RoadMap:
    """The map at `path`: OpenStreetMap, GraphML, or tables of nodes and edges."""
    path = path.expanduser()
    for file in members(path) if path.is_file() else []:
        head = file.head(256)
        if b"OSMHeader" in head[:16]:
            return read_pbf(file)
        if head.lstrip(_BEFORE_MARKUP).startswith(b"<"):
            root = root_tag(file)
            if root not in ("osm", "graphml"):
                raise InputError(f"{file.name}: is XML of <{root}>, not of <osm> or <graphml>.")
            return read_xml(file) if root == "osm" else read_graphml(file)
    return read_tables(path, settings)
