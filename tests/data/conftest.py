import pytest

from tests.data.samples import ZONES, saved, trips
from torchfleet.data.prepare import read_city
from torchfleet.data.store import save_city


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    zones = saved(folder, ZONES, "zones.csv")
    city = read_city(
        saved(folder, trips()), zone_file=zones, timezone="Europe/Berlin", step_minutes=30
    )
    return save_city(city, folder)
