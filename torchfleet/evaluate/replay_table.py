"""The table that a replay prints: a column for each policy."""

from typing import Any

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from torchfleet.evaluate.report.page import number
from torchfleet.evaluate.report.riders import FIGURES


def replay_tables(values: dict[str, Any]) -> Group:
    """The figures of `summarise`, and how far each profit is from the flow simulator's."""
    days, policies = values["days"], values["policies"]
    table = Table("", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in policies:
        table.add_column(Text(name), justify="right", overflow="fold")
    for key, (label, form) in FIGURES.items():
        table.add_row(label, *(number(policy[key], form) for policy in policies.values()))
    flow = [(p["profit"], p["flow_accounts"]["profit"]) for p in policies.values()]
    gaps = (number((own - other) / abs(other) if other else None, "+.1%") for own, other in flow)
    table.add_row("Against the flow simulator", *gaps)
    return Group(Text(f"{values['city']}: {len(days)} day(s), {days[0]} to {days[-1]}"), table)
