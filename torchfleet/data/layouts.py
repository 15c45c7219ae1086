"""The tables torchfleet reads: the role of each column, and the names it goes by.

Names are compared without case, spaces or punctuation. Earlier names win.
"""

from functools import partial

from torchfleet.tables.layout import Kind, Layout, Role


def _role(kind: Kind, *patterns: str) -> Role:
    """A pattern is a list of names, or two lists joined by "+" for every pairing of them."""
    names = []
    for pattern in patterns:
        heads, _, tails = pattern.partition("+")
        names += [head + tail for head in heads.split() for tail in tails.split() or [""]]
    return Role(kind, tuple(names))


_START = "pickup tpeppickup lpeppickup trippickup tripstart start origin from pu o"
_END = "dropoff tpepdropoff lpepdropoff tripdropoff tripend end stop destination dest to do d"
_WHEN = "datetime timestamp time at ts dt date"
_LAT, _LON = "latitude lat", "longitude lon lng long"
_ZONE = "locationid zoneid zone communityarea area region stationid taz"
_TIME = "datetime timestamp time unixtime epoch ts"


def _coordinate(end: str, axis: str) -> Role:
    within = " ".join(part + name for part in ("centroid", "station") for name in axis.split())
    return _role("number", f"{end} + {axis} {within}", f"{axis} + {end}")


ROLES = {
    "date": _role("time", "pickupdate tripdate startdate servicedate deliverydate day"),
    "vehicle": _role("id", "vehicle taxi cab car + id no number", "cab taxi car medallion vin"),
    # Trips
    "pickup_time": _role(
        "time",
        f"{_START} + {_WHEN}",
        "startedat pickedupat requesttime requestdatetime requestedat departuretime pickup start",
        "datetime timestamp time",
    ),
    "dropoff_time": _role(
        "time", f"{_END} + {_WHEN}", "endedat droppedoffat completedat arrivaltime dropoff end"
    ),
    "pickup_lat": _coordinate(_START, _LAT),
    "pickup_lon": _coordinate(_START, _LON),
    "dropoff_lat": _coordinate(_END, _LAT),
    "dropoff_lon": _coordinate(_END, _LON),
    "pickup_zone": _role("id", f"{_START} + {_ZONE}", "origin originid from fromid"),
    "dropoff_zone": _role("id", f"{_END} + {_ZONE}", "destination destinationid to toid"),
    "duration_seconds": _role("number", "trip duration tripduration triptimein + seconds secs s"),
    "duration_minutes": _role("number", "trip duration tripduration + minutes mins min"),
    "distance": _role(
        "number",
        "distance tripdistance trip path dist length + km kilometers kilometres miles mi",
        "distance tripdistance + m meters metres",
        "tripdistance km miles dist",
    ),
    "fare": _role(
        "number",
        "fareamount basepassengerfare tripfare price totalfare totalamount triptotal revenue",
        "fare price + usd eur gbp",
    ),
    # Demand profiles
    "weekday": _role("number", "dow dayofweek"),
    "slot": _role("number", "t15min quarterhour timeslot hour"),
    "trips": _role("number", "ntrips tripcount count"),
    # GPS traces
    "fix_time": _role("time", _TIME, "gpstime"),
    "lat": _role("number", _LAT),
    "lon": _role("number", _LON),
    "occupied": _role("id", "occupancy isoccupied hired occupancystatus"),
    # Zones
    "zone_id": _role(
        "id",
        "locationid areanumbe areanum1 areanumber communityarea areaid taz geoid id objectid fid",
    ),
    "zone_name": _role("text", "zone name community neighborhood neighbourhood district"),
    "zone_lat": _role("number", _LAT, f"centroid center centre + {_LAT}"),
    "zone_lon": _role("number", _LON, f"centroid center centre + {_LON}"),
    "geometry": _role("text", "thegeom wkt geom shape polygon boundary"),
    # Stations and their use
    "station": _role(
        "id", "station charger evse site + id", "stationname chargername sitename charger evse site"
    ),
    "station_alias": _role("id", "id stationname name"),
    "station_lat": _role("number", _LAT),
    "station_lon": _role("number", _LON),
    "plugs": _role(
        "number", "ports connectors capacity total", "num n total numberof + plugs ports points"
    ),
    "fast_plugs": _role("number", "evdcfastcount evdcfastnum dcfastcount dcfast"),
    "slow_plugs": _role("number", "evlevel2evsenum level2count level2"),
    "fuel": _role("id", "fueltypecode fueltype"),
    "status": _role("id", "statuscode"),
    "plug_in": _role("time", f"start plugin connection connect + {_WHEN}", "arrival start"),
    "plug_out": _role("time", f"end plugout unplug disconnect + {_WHEN}", "departure end"),
    "reading_time": _role("time", _TIME),
    "free_plugs": _role("number", "free available + ports plugs connectors", "free available"),
    "busy_plugs": _role("number", "busy occupied + ports plugs connectors", "busy occupied inuse"),
    # Prices
    "price_time": _role(
        "time",
        "mtu intervalstart starttime start",
        _TIME,
        "hour hourending timeofday intervalend date",
    ),
    "price": _role(
        "number",
        "lbmp lmp dayaheadprice spotprice rrp buy buyprice tariff",
        "price priceper priceeur priceusd eurper usdper eur usd + kwh mwh",
    ),
    "price_zone": _role("text", "name zone biddingzone area region node location"),
    # Road maps
    "node": _role("id", "node + index id", "osmid id junction"),
    "node_x": _role("number", _LON, "posx x xcoord easting"),
    "node_y": _role("number", _LAT, "posy y ycoord northing"),
    "from_node": _role("id", "fromnodeid source sourcenode from u"),
    "to_node": _role("id", "tonodeid target targetnode to v"),
    "edge_km": _role("number", "length distance + km", "km"),
    "edge_metres": _role("number", "length distance + m meters metres", "distance length"),
    "edge_minutes": _role("number", "travel traveltime time + minutes min", "minutes"),
    "edge_seconds": _role("number", "travel traveltime time + seconds s", "traveltime seconds"),
    "edge_kmh": _role("number", "speed + kph kmh kmph"),
    "road_class": _role("text", "highway"),
    "two_way": _role("id", "bidirectional"),
    # Travel times and covariates
    "origin": _role("id", f"{_START} + {_ZONE}", "originid from fromid sourceid"),
    "destination": _role("id", f"{_END} + {_ZONE}", "destinationid to toid dstid"),
    "travel_minutes": _role("number", "minutes", "travel traveltime duration time + minutes min"),
    "travel_seconds": _role("number", "seconds", "travel traveltime duration time + seconds s"),
    "travel_km": _role("number", "distancekm km"),
    "hour": _role("number", "hod hourofday"),
    "covariate_time": _role("time", _TIME, "hour valid date day"),
}

_layout = partial(Layout, ROLES)

TRIPS = _layout(
    "trips",
    ("pickup_time", "pickup_lat pickup_lon dropoff_lat dropoff_lon | pickup_zone dropoff_zone"),
    "dropoff_time date duration_seconds duration_minutes distance fare vehicle",
)
TRACES = _layout(
    "GPS traces",
    ("fix_time", "lat", "lon", "occupied"),
    "vehicle date",
    headerless=("lat", "lon", "occupied", "fix_time"),
)
PROFILE = _layout("a demand profile", ("weekday", "slot", "pickup_zone", "dropoff_zone", "trips"))
ZONES = _layout("zones", ("zone_id | zone_name",), "zone_lat zone_lon geometry")
STATIONS = _layout(
    "stations",
    ("station_lat", "station_lon"),
    "station station_alias plugs fast_plugs slow_plugs fuel status",
)
SESSIONS = _layout(
    "charging sessions", ("plug_in", "plug_out"), "station station_lat station_lon date"
)
OCCUPANCY = _layout(
    "plug occupancy",
    ("reading_time", "free_plugs | busy_plugs"),
    "station station_lat station_lon plugs date",
)
PRICES = _layout("prices", ("price",), "price_time date price_zone", headerless=("price",))
TRAVEL = _layout(
    "travel times", ("origin", "destination", "travel_minutes | travel_seconds"), "travel_km hour"
)
TRAVEL_MATRIX = _layout("travel times", ("origin",), others=True, corner="origin")
COVARIATES = _layout("covariates", ("covariate_time",), "date", others=True)
NODES = _layout("the nodes of a road map", ("node", "node_x", "node_y"))
EDGES = _layout(
    "the edges of a road map",
    ("from_node", "to_node"),
    "edge_km edge_metres edge_minutes edge_seconds edge_kmh road_class two_way",
    others=True,
)
