"""The table that a comparison prints."""

from statistics import fmean
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text


def comparison_tables(result: dict[str, Any]) -> Group:
    """Tables of `Result.to_dict()`: the test days, then any sampled days."""
    days, baseline = result["days"], result["baseline"]
    title = f"{result['city']}: mean of {len(days)} test day(s), {days[0]} to {days[-1]}"
    parts: list[RenderableType] = [Text(title), _table(result["policies"])]
    if result["bound"] is not None:
        bound, gap = fmean(result["bound"]), max(result["bound_gap"])
        parts.append(Text(f"Hindsight bound: {bound:,.0f} a day, within {gap:.2%} of tight."))
    if result["sampled"]:
        count = len(result["sampled"][baseline]["profit"])
        parts += [Text(f"\nMean of {count} sampled day(s)"), _table(result["sampled"])]
    if len(result["policies"]) > 1:
        parts.append(Text(f"Gain: profit over {baseline} on the same days, with its 95% interval."))
    for name, policy in result["policies"].items():
        if fallbacks := policy["diagnostics"].get("fallbacks"):
            parts.append(Text(f"{name} fell back to a safe action {fallbacks} time(s)."))
    return Group(*parts)


def _table(policies: dict[str, dict[str, Any]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("Policy", overflow="fold")
    for heading in ("Profit", "Gain", "Of\nbound", "Served", "Empty\nkm", "Energy\ncost"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("V2G\nrevenue", justify="right", no_wrap=True)
    for name, policy in policies.items():
        table.add_row(
            Text(name),
            f"{fmean(policy['profit']):,.0f}",
            _gain(policy["gain"]),
            _share(policy.get("share_of_bound")),
            _share(policy["share_served"]),
            *(f"{fmean(policy[key]):,.0f}" for key in ("empty_km", "energy_cost", "v2g_revenue")),
        )
    return table


def _gain(gain: dict[str, Any]) -> str:
    if not any(gain.values()):
        return "-"
    spread = "" if gain["high"] is None else f" ± {gain['high'] - gain['mean']:,.0f}"
    return f"{gain['mean']:+,.0f}{spread}"


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"
