"""The few figures at the top of a report."""

from statistics import fmean
from typing import Any

from torchfleet.evaluate.result import headline_scores
from torchfleet.evaluate.winner import standing
from torchfleet.support.tables import number, plus_minus

Card = tuple[str, str, str]  # label, figure, remark


def headlines(values: dict[str, Any]) -> list[Card]:
    """The leading policy of `Result.to_dict()`, which is called the winner only if it is one."""
    daily = headline_scores(values)
    ranking = standing(daily)
    name = ranking.leader if ranking else next(iter(daily))
    cards = _on_street(values, name) if values["headline"] == "street" else _in_zones(values, name)
    if ranking is None:
        return cards
    margin = f"{plus_minus(ranking.gain)} a day over {ranking.rival}"
    if ranking.winner:
        return [("Winner", name, margin), *cards]
    tied = f"{name} and {ranking.rival} earn the same"
    return [("Winner", "None clear", f"{name}: {margin}" if ranking.gain["mean"] else tied), *cards]


def _on_street(values: dict[str, Any], name: str) -> list[Card]:
    one = values["street"][name]
    gains = [
        f"{plus_minus(gain)} over {other}" for other, gain in one["gains"].items() if other != name
    ]
    worst = f"{number(one['worst_zone_served_share'], '.1%')} in the worst zone"
    return [
        (f"Net a day, {name}", number(one["net"], ",.0f"), "; ".join(gains) or "on the street"),
        ("Requests it served", number(one["served_share"], ".1%"), worst),
        ("Within 5 minutes", number(one["within_5_minutes"], ".1%"), f"of {one['requests']:,}"),
    ]


def _in_zones(values: dict[str, Any], name: str) -> list[Card]:
    one = values["policies"][name]
    cards = [(f"Profit a day, {name}", number(fmean(one["profit"]), ",.0f"), "in the zone model")]
    if one["share_of_bound"] is not None:
        bound = f"of {fmean(values['bound']):,.0f} with hindsight"
        cards.append(("Share of the bound", number(one["share_of_bound"], ".1%"), bound))
    served = number(one["share_served"], ".1%")
    return [*cards, ("Requests it served", served, f"of {sum(one['requested']):,}")]
