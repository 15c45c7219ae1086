"""Replaying a study's policies, beside the flow simulation of the same days."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchfleet.evaluate.result import Result, describe_fleet
from torchfleet.report.write import write_report
from torchfleet.street.accounts import EARNED, PAID
from torchfleet.street.outcome import Replay
from torchfleet.street.replay import replay
from torchfleet.study.pipeline import Pipeline
from torchfleet.support.errors import InfeasibleActionError
from torchfleet.support.storage import PathLike, write_json

REPLAY_VERSION = 1


def replay_study(pipeline: Pipeline) -> tuple[Result, dict[str, Replay]]:
    """Each policy in both simulators."""
    study = pipeline.study
    planning = pipeline.for_replay()
    policies, replays = planning.policies(), {}
    result = planning.compare(policies)
    for name, policy in policies.items():
        try:
            replays[name] = replay(
                policy,
                pipeline.city,
                study.fleet,
                study.replay,
                seed=study.seed,
                device=study.device,
            )
        except InfeasibleActionError as error:
            raise InfeasibleActionError(f"{name}, in the replay: {error}") from error
    return result, replays


def summarise(result: Result, replays: Mapping[str, Replay]) -> dict[str, Any]:
    """Plain values, as `replay --json` prints them. The accounts are means of a day."""
    policies = {}
    for name, played in replays.items():
        ledger = result.played[name].ledger
        headings = ("profit", *EARNED, *PAID)
        flow = {key: float(getattr(ledger, key).sum(1).mean()) for key in headings}
        policies[name] = played.summary() | {
            "accounts": played.accounts.select(headings).mean().row(0, named=True),
            "flow_accounts": flow,
            "flow_served": int(ledger.served.sum()),
        }
    return {
        "version": REPLAY_VERSION,
        "city": result.city.name,
        "days": [day.isoformat() for day in result.days.dates],
        "fleet": describe_fleet(result.network),
        "policies": policies,
    }


def save_replays(result: Result, replays: Mapping[str, Replay], folder: PathLike) -> None:
    """Write `result.json`, `report.html`, and a folder of Parquet tables for each policy."""
    write_json(Path(folder, "result.json"), summarise(result, replays))
    used: set[str] = set()
    for name, played in replays.items():
        safe = re.sub(r"[^\w-]", "_", name)
        while safe.casefold() in used:
            safe += "_"
        used.add(safe.casefold())
        played.save(Path(folder, safe))
    write_report(result, Path(folder, "report.html"), replays)
