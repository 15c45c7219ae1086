"""Options that several commands share, and the study they describe."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from torchfleet.cli.reading import Reading
from torchfleet.support.errors import InputError

if TYPE_CHECKING:
    from torchfleet.study.config import Study

Inputs = Annotated[
    str,
    Parameter(
        name="INPUT",
        help="Trip files, a stored city, a case file, a config, or a built-in city or config.",
    ),
]
Policies = Annotated[
    str | None,
    Parameter(help="Names, checkpoint files or module:Class, with commas between them."),
]


@Parameter(name="*", group="Common options", negative="")
@dataclass(kw_only=True)
class Common:
    """Options of every command that runs a study."""

    config: list[str] = field(default_factory=list)
    """A YAML file or a built-in config. Repeat it to lay one over another."""
    set: list[str] = field(default_factory=list)
    """key=value, over any config, as in fleet.vehicles=300. May be repeated."""
    out: Path | None = None
    """Folder for what the command writes."""
    seed: int | None = None
    """One seed gives one result."""
    device: str | None = None
    """auto, cpu or cuda."""
    json: bool = False
    """Print one JSON object, and nothing else, on stdout."""


def study_from(
    inputs: Sequence[str],
    common: Common,
    reading: Reading | None = None,
    changes: dict[str, Any] | None = None,
) -> "Study":
    """The study that a command line describes. `changes` that are None were not given."""
    from torchfleet.study.config import is_config, load_study, parse_yaml

    settings = {}
    for pair in common.set:
        key, equals, value = pair.partition("=")
        if not (key and equals):
            raise InputError(f"--set {pair}: write key=value, as in --set fleet.vehicles=300.")
        settings[key.strip()] = parse_yaml(value, f"--set {key}")
    files = [name for name in inputs if not is_config(name)]
    options = {"input": files or None, "seed": common.seed, "device": common.device}
    options |= (reading.changes() if reading else {}) | (changes or {})
    given = {key: value for key, value in options.items() if value is not None}
    return load_study([*filter(is_config, inputs), *common.config], settings | given)
