import numpy as np

from tests.data.samples import assert_accounted, saved
from torchfleet.data.prepare import read_city


def test_travel_times_replace_the_estimates_they_cover(tmp_path, stored):
    before = read_city(stored).travel_minutes
    city = read_city(stored, travel_times=saved(tmp_path, ",1,2,3\n1,0,7,8\n2,9,0,10\n3,11,12,0"))
    given = np.array([[0, 7, 8], [9, 0, 10], [11, 12, 0]])
    assert np.allclose(city.travel_minutes, np.where(given, given, before))
    assert_accounted(city.quality["travel_times"], "rows_kept")

    pairs = "from,to,hour,seconds,km\nWest,Nord,,600,5\nWest,Nord,8,1800,\nWest,Mars,8,60,1"
    city = read_city(stored, travel_times=saved(tmp_path, pairs))
    assert city.travel_minutes[15:19, 0, 2].tolist() == [10, 30, 30, 10]
    assert city.distance_km[0, 2] == 5
    assert np.array_equal(city.travel_minutes[:, 2], before[:, 2])
    assert city.quality["travel_times"]["dropped"] == {"unknown zone": 1}
