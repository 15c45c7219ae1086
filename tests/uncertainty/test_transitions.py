from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.toys import toy_city
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.model.fleet import Fleet
from torchfleet.model.geography.trips import Trips
from torchfleet.model.state import Action, FleetState
from torchfleet.simulate.flow import observe
from torchfleet.support.errors import InputError
from torchfleet.uncertainty.transitions import LOW, OCCUPIED, VACANT, TransitionCounter
from torchfleet.uncertainty.transitions_trips import transitions_from_trips


def test_a_simulated_step_is_counted_as_by_hand():
    city = toy_city()
    minutes = np.broadcast_to([10.0, 10, 30], (12, 3, 3))
    city = replace(city, travel_minutes=minutes, distance_km=np.full((3, 3), 5.0))
    network = build_network(city, Fleet(vehicles=20, charge_kw=50))
    state = FleetState.at_rest(network, torch.zeros(1, 3, 51, dtype=torch.int32))
    state.idle[0, 0, 40], state.idle[0, 0, 10], state.idle[0, 1, [2, 35]] = 9, 1, 2
    state.arriving[0, 0, 2, 40], state.arriving[0, 1, 2, 40] = 1, 3
    action = Action.stay(state)
    action.serve[0, 0, 1, 40], action.serve[0, 0, 1, 10], action.serve[0, 0, 2, 40] = 2, 1, 3
    action.relocate[0, 0, 1, 40] = 1
    action.charge[0, 1, 2], action.charge[0, 1, 35] = 2, 1

    level = torch.arange(51)
    counter = TransitionCounter(network.steps, (level < 10).expand(3, -1), level < 40)
    counter(observe(network, state, days_of(city, network)[:1]), action)
    found = counter.transitions()

    expected = torch.zeros(3, 3).double()
    expected[VACANT, 0], expected[VACANT, 1], expected[LOW, 1], expected[OCCUPIED, 2] = 4, 2, 1, 3
    torch.testing.assert_close(found.vacant[0, 0], expected / 10)
    torch.testing.assert_close(found.vacant[7], found.vacant[0])  # unseen hours take the day's
    assert found.occupied[0, 2, :, 2].tolist() == pytest.approx([0.25, 0, 0.75])
    assert found.charged[0].tolist() == pytest.approx([1, 1 / 3, 1])
    assert found.vacant[0, 2, VACANT, 2] == 1


def with_trips(rows):
    vehicle, minute, duration, origin, destination = np.array(rows).T
    city, places = toy_city(steps=144), np.zeros((len(rows), 2))
    day, km = np.full(len(rows), city.dates[0].toordinal()), np.full(len(rows), 10.0)
    trips = Trips(day, minute, origin, destination, places, places, duration, km, vehicle, 2 * km)
    return replace(city, trips=trips)


def test_trips_are_followed_vehicle_by_vehicle():
    # Vehicle 7 drives to zone 1 at minutes 10 and 20, waits there at 30 and 40 and in zone 2 at
    # 50 and 60, and drives to zone 0 at 70. Then it takes a break. The others leave no trace.
    rows = [(7, 5, 20, 0, 1), (-1, 6, 40, 1, 1), (8, 31, 5, 0, 0), (7, 65, 10, 2, 0)]
    found = transitions_from_trips(with_trips([*rows, (7, 400, 5, 1, 1)]), range_km=100)
    assert found.occupied[0, 1, :, 1].tolist() == pytest.approx([0.45, 0.05, 0.5])
    assert found.vacant[0, 1, VACANT].tolist() == pytest.approx([0, 0.5, 0.5])
    assert found.vacant[0, 2, VACANT, 2] == pytest.approx(0.5)
    assert found.vacant[0, 2, OCCUPIED, 0] == pytest.approx(0.5)
    torch.testing.assert_close(found.vacant.sum((2, 3)), torch.ones(12, 3).double())


def test_trips_without_vehicles_are_refused():
    with pytest.raises(InputError, match="name no vehicles"):
        transitions_from_trips(with_trips([(-1, 5, 20, 0, 1)]), 100)
