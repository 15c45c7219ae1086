"""How a replay's time grows with ten times the trips and vehicles, on one synthetic day.

    python scripts/benchmarks/replay_scaling.py

A swamped fleet is timed too, because that is where a search among waiting riders would show.
"""

from functools import partial

from common import announce, timed

from torchfleet.data.builtin.synthetic import synthetic_city
from torchfleet.model.fleet import Fleet
from torchfleet.policies.rules import Reactive
from torchfleet.street.replay import replay


def main():
    announce(1)
    replay(Reactive(), synthetic_city(zones=2, days=2))  # loads the compiled loop
    sizes = (20_000, 200_000, 2_000_000)
    cities = [synthetic_city(zones=10, days=2, test_days=1, trips_per_day=size) for size in sizes]
    for label, trips_per_vehicle in ("ample", 25), ("swamped", 100):
        before = None
        for size, city in zip(sizes, cities, strict=True):
            vehicles = size // trips_per_vehicle
            work = partial(replay, Reactive(), city, Fleet(vehicles=vehicles, plugs=vehicles // 5))
            played, seconds = timed(work)
            summary = played.summary()
            growth = f", {seconds / before:.1f} times as long" if before else ""
            print(
                f"{label:8}{summary['requests']:>10,} requests, {vehicles:>6,} vehicles, "
                f"{summary['served_share']:.0%} served: {seconds:6.2f} s{growth}"
            )
            before = seconds


if __name__ == "__main__":
    main()
