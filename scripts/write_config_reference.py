"""Writes docs/config.md from the settings classes. A test checks that the page is current."""

import json
from pathlib import Path
from typing import get_args

from pydantic import BaseModel

from torchfleet.forecast.registry import FORECASTERS
from torchfleet.policies.registry import POLICIES
from torchfleet.study.config import Study

PAGE = Path(__file__).parents[1] / "docs/config.md"
OPENING = """# Config

A config is a YAML file with any of these keys; `--set` takes the same dotted paths. The keywords of
`tf.Fleet`, `tf.read_city` (the `data` block) and each forecaster and policy have the same names.
Files are looked for beside the config, and then in the working folder. An unknown key is an error.

`scripts/write_config_reference.py` writes this page.
"""


def block_of(field):
    kinds = [field.annotation, *get_args(field.annotation)]
    kinds += [inner for kind in kinds for inner in get_args(kind)]
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None)


def rows(model, prefix="", nested=True):
    for name, field in model.model_fields.items():
        block, default = block_of(field), field.get_default(call_default_factory=True)
        meaning = " ".join((field.description or "").split())
        if block is None:
            shown = "" if field.is_required() else f"`{json.dumps(default, default=str)}`"
            yield f"| `{prefix}{name}` | {shown} | {meaning} |"
        elif nested:
            if field.annotation is not block:  # it has other forms than the block itself
                yield f"| `{prefix}{name}` | | {meaning} |"
            yield from rows(block, f"{prefix}{name}.")


def table(title, lines, note=""):
    head = "| Key | Default | Meaning |\n|---|---|---|\n" if lines else ""
    return "\n\n".join(filter(None, [f"## {title}", note, head + "\n".join(lines)]))


def page():
    parts = [OPENING.strip(), table("Top level", list(rows(Study, nested=False)))]
    for name, field in Study.model_fields.items():
        if block := block_of(field):
            parts.append(table(f"`{name}`", list(rows(block))))
    for key, registry in (("forecast", FORECASTERS), ("policy", POLICIES)):
        listed = {}
        for name in registry.homes:
            lines, note = list(rows(registry.lookup(name))), ""
            listed[name] = lines
            # A long list that another component shares is given once.
            for other, shared in sorted(list(listed.items())[:-1], key=lambda one: -len(one[1])):
                if len(set(shared) - set(lines)) <= 1 < len(shared) - 3:
                    lines = [line for line in lines if line not in shared]
                    note = f"As for `{other}`" + (", and:" if lines else ".")
                    break
            if lines or note:
                parts.append(table(f"`{key}.{name}`", lines, note))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
