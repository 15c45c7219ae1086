"""HIVE's half of `replay_hive.py`, which runs it in HIVE's own environment.

    hive-env/bin/python hive_side.py STEP_SECONDS shipped|exact|unrounded

The working folder holds requests.csv, vehicles.csv, roads.json and scenario.json. It prints what
came of the day as JSON.
"""

import json
import sys
import time
from collections import Counter
from pathlib import Path

import nrel.hive
import yaml
from nrel.hive.app import hive_cosim
from nrel.hive.model.roadnetwork import linktraversal
from nrel.hive.reporting.handler.handler import Handler
from nrel.hive.reporting.reporter import ReportType

SHIPPED = Path(nrel.hive.__file__).parent / "resources"
LOGS = "run states events instructions stats station_capacities time_step_stats"
SPUR_METRES = 2.0
SPUR_IDS = 10**12


class Ledger(Handler):
    """Waits and kilometres, from HIVE's own events."""

    def __init__(self, step_seconds):
        self.step_seconds = step_seconds
        self.waits = []
        self.km = Counter()

    def handle(self, reports, runner_payload):
        for event in reports:
            facts = event.report
            if event.report_type == ReportType.PICKUP_REQUEST_EVENT:
                # HIVE stamps a pickup one step before the clock at which it happens.
                picked_up = int(facts["pickup_time"]) + self.step_seconds
                self.waits.append(picked_up - int(facts["request_time"]))
            elif event.report_type == ReportType.VEHICLE_MOVE_EVENT:
                self.km[facts["vehicle_state"]] += facts["distance_km"]

    def close(self, runner_payload):
        pass


def with_spurs(roads):
    """HIVE puts a place on a link, and drives all of that link. Spurs keep it at its junction."""
    for node in list(roads["nodes"]):
        end = {"id": node["id"] + SPUR_IDS, "x": node["x"], "y": node["y"] + SPUR_METRES / 111_195}
        roads["nodes"].append(end)
        for source, target in ((node, end), (end, node)):
            spur = {"length": SPUR_METRES, "travel_time": 0.1, "speed_kmph": 72.0, "key": 0}
            roads["links"].append(spur | {"source": source["id"], "target": target["id"]})
    return roads


def write_scenario(step_seconds, exact):
    """A fleet that never charges or goes home, with HIVE's logs off."""
    given = json.loads(Path("scenario.json").read_text())
    roads = json.loads(Path("roads.json").read_text())
    Path("network.json").write_text(json.dumps(with_spurs(roads) if exact else roads))
    car = yaml.safe_load((SHIPPED / "mechatronics/mechatronics.yaml").read_text())["leaf_50"]
    Path("cars.yaml").write_text(yaml.dump({"car": car | {"battery_capacity_kwh": 5000}}))
    quiet = {f"log_{log}": False for log in [*LOGS.split(), "fleet_time_step_stats"]}
    Path(".hive.yaml").write_text(yaml.dump(quiet | {"log_level": "ERROR", "verbose": False}))
    files = {
        "vehicles_file": Path("vehicles.csv"),
        "requests_file": Path("requests.csv"),
        "road_network_file": Path("network.json"),
        "mechatronics_file": Path("cars.yaml"),
        "bases_file": SHIPPED / "scenarios/manhattan/bases/nyc_bases.csv",
        "stations_file": SHIPPED / "scenarios/manhattan/stations/nyc_stations.csv",
    }
    clock = {"sim_name": f"steps_{step_seconds}_{exact}", "timestep_duration_seconds": step_seconds}
    scenario = {
        "sim": given["sim"] | clock,
        "network": {"network_type": "osm_network"},
        "input": {key: str(file.resolve()) for key, file in files.items()},
        "dispatcher": {"idle_time_out_seconds": 10**6},
    }
    Path("scenario.yaml").write_text(yaml.dump(scenario))
    return given["seconds"] // step_seconds


def main(step_seconds, routes):
    step_seconds = int(step_seconds)
    steps = write_scenario(step_seconds, routes != "shipped")
    payload = hive_cosim.load_scenario(Path("scenario.yaml").resolve())
    if routes != "shipped":
        # Its A* guesses the time left at the map's lowest speed, and so misses the fastest route.
        payload.s.road_network.min_speed_kmph = 150.0
    if routes == "unrounded":
        # Each step splits a link, and what is left of it is rounded down to whole seconds.
        linktraversal.hours_to_seconds = lambda hours: hours * 3600
    ledger = Ledger(step_seconds)
    payload.e.reporter.add_handler(ledger)
    start = time.process_time()
    hive_cosim.crank(payload, steps)
    played = {
        "seconds": time.process_time() - start,
        "waits": ledger.waits,
        "loaded_km": sum(ledger.km.values()) - ledger.km["DispatchTrip"],
        "pickup_km": ledger.km["DispatchTrip"],
    }
    print(json.dumps(played))


if __name__ == "__main__":
    main(*sys.argv[1:])
