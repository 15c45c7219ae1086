import numpy as np
import pytest
from scipy.integrate import solve_ivp

from torchfleet.model.tariff import Tariff
from torchfleet.model.vehicle import Vehicle


@pytest.mark.parametrize("taper_to", [0.23, 1.0])
@pytest.mark.parametrize("start", [0.0, 0.3, 0.6, 0.97])
def test_charging_follows_the_power_curve(start, taper_to):
    vehicle = Vehicle(taper_to=taper_to)

    def per_minute(_, charge):
        return 100 * np.interp(charge, [0.45, 1], [1, taper_to]) * 0.92 / 40 / 60

    expected = min(1, solve_ivp(per_minute, (0, 10), [start], rtol=1e-9, atol=1e-9).y[0, -1])
    assert vehicle.charge_after(np.array(start), 10) == pytest.approx(expected, abs=1e-5)


def test_slow_traffic_costs_energy():
    vehicle = Vehicle(kwh_per_km=0.2, auxiliary_kw=1.2)
    assert vehicle.drive_kwh(np.array(10.0), np.array([15, 30])) == pytest.approx([2.3, 2.6])


def test_a_daily_profile_is_averaged_over_each_step():
    buy, sell = Tariff(buy=(1, 2, 4), sell_share=0.5).prices(2)
    assert buy == pytest.approx([4 / 3, 10 / 3])
    assert sell == pytest.approx(buy / 2)


def test_market_prices_count_unless_the_tariff_has_its_own():
    market = np.array([[0.1, -0.2]])
    assert Tariff().prices(2, market)[0] == pytest.approx(market)
    assert Tariff(buy=0.3).prices(2, market)[0] == pytest.approx([0.3, 0.3])
