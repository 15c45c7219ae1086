from dataclasses import replace

import pytest
import torch

from tests.toys import toy_city
from torchfleet import Fleet, InputError, Tariff, read_city
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.model.network import CHARGE


def test_the_fleet_is_sized_and_placed_from_training_days_alone():
    city = toy_city()
    demand = city.demand.copy()
    demand[-2:, :, 0] += 50
    assert torch.equal(build_network(city).start, build_network(replace(city, demand=demand)).start)
    assert torch.equal(build_network(city).start, build_network(city.split()[1]).start)


def test_a_step_on_the_plug_by_hand():
    fleet = Fleet(battery_kwh=50, charge_kw=30, charge_efficiency=0.8, wear_per_kwh=0.1)
    by_amount = build_network(toy_city(), fleet)
    by_time = build_network(toy_city(), fleet.replace(tariff=Tariff(buy=0.2, per="minute")))
    price = torch.tensor([0.2], dtype=torch.float64)
    # 30 kW for 10 minutes is 5 kWh at the meter and 4 in the battery.
    assert by_amount.routes(0).level_change[0, CHARGE, 0] == 4
    assert by_amount.plug_reward(price, price)[0, 0, 0, 0] == pytest.approx(-5 * 0.2 - 4 * 0.1)
    assert by_time.plug_reward(price, price)[0, 0, 0, 0] == pytest.approx(-10 * 0.2 - 4 * 0.1)


def test_the_shortest_trip_still_takes_charge():
    city = toy_city()
    city = replace(city, distance_km=0 * city.distance_km, travel_minutes=0 * city.travel_minutes)
    network = build_network(city)
    assert (network.drive_levels > 0).all()
    assert not network.routes(0).allowed[:, :3, 0].any()


def test_free_plugs_scale_with_the_plugs_installed():
    city = toy_city()
    fleet = Fleet(plugs=tuple(3 * city.plugs))
    free = days_of(city, build_network(city, fleet), fleet).free_plugs
    assert (free.numpy() == 3 * city.free_plugs).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plugs": (1, 2)}, "lists 2 zones; the city has 3"),
        ({"battery_kwh": 0.01}, "too little for any trip"),
        ({"start": ((1, 2),)}, "needs 3 zones of 51 levels"),
        ({"vehicles": 0}, "vehicles: input should be greater than or equal to 1"),
        ({"tariff": {"buyy": 1}}, 'tariff.buyy: unknown setting. Did you mean "buy"'),
        ({"tariff": {"per": "minute"}}, "needs its own `buy` price"),
    ],
)
def test_an_impossible_fleet_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        build_network(toy_city(), Fleet(**settings))


def test_a_case_keeps_its_own_rules():
    with pytest.raises(InputError, match=r"Remove fleet\.battery_kwh"):
        build_network(read_city("hong-kong-small"), Fleet(battery_kwh=70))
