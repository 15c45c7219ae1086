"""The report's view of what an `adp` policy learned."""

import torch

from torchfleet.evaluate.result import Result
from torchfleet.report import charts
from torchfleet.report.page import Chart, Section

_ZONES_SHOWN, _TIMES_SHOWN = 6, 4


def learned_values(result: Result) -> Section | None:
    """The worth of vehicles by zone and of charge by time, for the first policy that has them."""
    name = next((name for name, played in result.played.items() if played.values), None)
    if name is None or (values := result.played[name].values) is None:
        return None
    network, pickups = result.network, values.pickups.mean(0)

    def clock(step: int) -> str:
        return "{:02}:{:02}".format(*divmod(step * network.step_minutes, 60))

    arrival = max(1, int(pickups.sum(1).argmax())) if network.steps > 1 else 0
    busiest = pickups.sum(0).argsort(descending=True)[:_ZONES_SHOWN].tolist()
    shown = values.edges[1:] <= max(3, 3 * network.vehicles / network.zones)
    slopes = values.slopes[arrival - 1, : network.zones, 0][:, shown]
    slopes = slopes - slopes[:, -1].min()
    by_zone = [
        charts.line(
            result.city.zone_names[zone], values.edges[1:][shown].numpy(), slopes[zone].numpy(), ink
        )
        for zone, ink in zip(busiest, charts.COLOURS, strict=False)
    ]
    worth = values.level.mean(1)
    charge = torch.linspace(0, 100, network.levels).numpy()
    steps = sorted(
        {(2 * part + 1) * network.steps // (2 * _TIMES_SHOWN) for part in range(_TIMES_SHOWN)}
    )
    by_time = [
        charts.line(clock(step), charge, (worth[step] - worth[step, 0]).numpy(), ink)
        for step, ink in zip(steps, charts.COLOURS, strict=False)
    ]
    vehicles = charts.figure(by_zone, charts.axis("Vehicles in the zone"), charts.axis("Worth"))
    battery = charts.figure(by_time, charts.axis("State of charge, %"), charts.axis("Worth"))
    note = f"In the busiest zones at {clock(arrival)} on an average day, above the least shown."
    return Section(
        f"What {name} learned",
        charts=[
            Chart("One more vehicle", note, [vehicles]),
            Chart("Charge", "A vehicle's worth above an empty one's, by time of day.", [battery]),
        ],
        has_money=True,
    )
