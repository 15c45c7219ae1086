"""The command that gives a live fleet its orders."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from torchfleet.cli.options import Common, example, study_from
from torchfleet.cli.printing import messages, print_utf8, show

_ORDERS_VERSION = 1
_EXAMPLE = example("decide checkpoints/city/adp.safetensors --vehicles vehicles.csv")


def decide(
    policy: Annotated[Path, _EXAMPLE],
    /,
    *,
    vehicles: Path,
    requests: Path | None = None,
    plugs: Path | None = None,
    at: str | None = None,
    price: float | None = None,
    city: str | None = None,
    out: Path | None = None,
    device: str = "auto",
    json: Annotated[bool, Parameter(negative="")] = False,
) -> None:
    """Give each vehicle its order for this step, as CSV or JSON.

    Parameters
    ----------
    policy
        A checkpoint that train or run saved.
    vehicles
        A table of vehicle, zone (or lat and lon) and soc; optionally busy_minutes and charging.
    requests
        A table of open requests: request, origin and destination; optionally waited_minutes.
    plugs
        A table of zone and free_plugs. Without it every installed plug is free.
    at
        The local time, as in 2024-05-31T17:40. Without it, now.
    price
        The price of electricity now. Without it, the usual one at this time of day.
    city
        A stored city, case file or config, for a checkpoint that has no city beside it.
    out
        A file for the orders, in place of stdout: JSON if its name ends in .json, or else CSV.
    device
        auto, cpu or cuda.
    json
        Print one JSON object, and nothing else, on stdout.
    """
    from torchfleet.data.prepare import prepare_city
    from torchfleet.live.dispatcher import Dispatcher
    from torchfleet.study.checkpoints import load_policy
    from torchfleet.support.spreadsheet import csv_text, write_csv
    from torchfleet.support.storage import write_json

    if city is None:
        dispatcher = Dispatcher.load(policy, device=device)
    else:
        study = study_from([city], Common())
        place = prepare_city(study.input, study.data)
        dispatcher = Dispatcher(
            load_policy(policy), place, study.fleet, device=device, replay=study.replay
        )
    orders = dispatcher.decide(vehicles, requests, plugs, at=at, price=price)
    values = {"version": _ORDERS_VERSION, "orders": orders.to_dicts()}
    if out is not None and out.suffix.lower() == ".json":
        write_json(out, values)
    elif out is not None:
        write_csv(out, orders)
    if json:
        show(values, "", as_json=True)
    elif out is None:
        print_utf8(csv_text(orders))
    counts = orders["order"].value_counts(sort=True).rows()
    messages.print("Orders: " + ", ".join(f"{count:,} {order}" for order, count in counts) + ".")
