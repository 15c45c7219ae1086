"""The table of a comparison, for the terminal and for the report."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from rich.console import Group, RenderableType
from rich.text import Text

from torchfleet.support.tables import Table, number, plus_minus


def figures(policy: Mapping[str, Any]) -> dict[str, str]:
    """The main figures of one policy of `Result.to_dict()`, by their headings."""
    return {
        "Profit": number(fmean(policy["profit"]), ",.0f"),
        "Gain": plus_minus(policy["gain"]),
        "Of bound": number(policy.get("share_of_bound"), ".1%"),
        "Served": number(policy["share_served"], ".1%"),
        "Empty km": number(fmean(policy["empty_km"]), ",.0f"),
        "Energy cost": number(fmean(policy["energy_cost"]), ",.0f"),
        "V2G revenue": number(fmean(policy["v2g_revenue"]), ",.0f"),
    }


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
    rows = [{"Policy": name} | figures(policy) for name, policy in policies.items()]
    header = [key.replace(" ", "\n") for key in rows[0]]  # to fit 80 columns
    return Table(header, [list(row.values()) for row in rows])
