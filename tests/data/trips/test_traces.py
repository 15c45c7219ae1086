from datetime import datetime

import pytest

from tests.data.samples import STATIONS, assert_accounted, saved
from torchfleet.data.trips.traces import read_traces


def test_traces_give_trips_and_charging_stops(tmp_path):
    path = [
        (52.52, 0),
        (52.53, 1),
        (52.54, 1),
        (52.55, 1),
        *[(52.501, 0)] * 4,
        (52.6, 0),
        (52.501, 0),
    ]
    fixes = [
        f"{lat} 13.301 {hired} {1715587200 + 300 * at}" for at, (lat, hired) in enumerate(path)
    ]
    trace = saved(tmp_path, "\n".join(reversed(fixes)), "cab.txt")
    traces = read_traces(trace, timezone="Europe/Berlin", chargers=saved(tmp_path, STATIONS))
    (trip,) = traces.trips.rows(named=True)
    assert trip["pickup_time"] == datetime(2024, 5, 13, 10, 5)
    assert (trip["duration_minutes"], trip["distance_km"]) == pytest.approx((10, 2.224), abs=0.01)
    stop = ("cab", datetime(2024, 5, 13, 10, 20), datetime(2024, 5, 13, 10, 35), "a")
    assert [row[:4] for row in traces.charging_stops.rows()] == [stop]
    assert_accounted(traces.quality)
