"""Writes docs/config.md from the settings classes. A test checks that the page is current."""

import json
from datetime import date
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from torchfleet.forecast.registry import FORECASTERS
from torchfleet.policies.registry import POLICIES
from torchfleet.study.config import Study
from torchfleet.tables.frames import Frame

PAGE = Path(__file__).parents[1] / "docs/config.md"
OPENING = """# Config

A config is a YAML file with any of these keys; `--set` takes the same dotted paths. The keywords of
`tf.Fleet`, `tf.read_city` (the `data` block) and each forecaster and policy have the same names.
Files are looked for beside the config, and then in the working folder. An unknown key is an error.
A data frame can be given only from Python. A block is a mapping of the keys listed below it.

`scripts/write_config_reference.py` writes this page.
"""


def block_of(field):
    kinds = [field.annotation, *get_args(field.annotation)]
    kinds += [inner for kind in kinds for inner in get_args(kind)]
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None)


WORDS = {int: "whole number", float: "number", str: "text", bool: "true or false", date: "date"}
WORDS |= {Path: "file", NoneType: "null", Any: "anything", Frame: "data frame"}
LIMITS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def in_words(kind, metadata=()):
    """A type, with the limits that `metadata` puts on it."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return in_words(arguments[0], [*arguments[1:], *metadata])
    if origin in (Union, UnionType):
        return " or ".join(dict.fromkeys(in_words(one, metadata) for one in arguments))
    if origin is Literal:
        return ", ".join(f"`{choice}`" for choice in arguments)
    if origin in (tuple, list):
        return f"list of ({in_words(arguments[0])})"
    if origin is dict:
        is_block = get_origin(arguments[1]) is dict
        return "blocks by name" if is_block else f"({in_words(arguments[1])}) by name"
    limits = [
        f"{sign} {getattr(part, key):,}".removesuffix(".0")
        for given in metadata
        for part in getattr(given, "metadata", [given])
        for key, sign in LIMITS.items()
        if kind in (int, float) and getattr(part, key, None) is not None
    ]
    return f"{WORDS.get(kind, 'block')} {', '.join(limits)}".strip()


def rows(model, prefix="", nested=True):
    for name, field in model.model_fields.items():
        block, default = block_of(field), field.get_default(call_default_factory=True)
        meaning = " ".join((field.description or "").split())
        kind = in_words(field.annotation, field.metadata)
        if block is None:
            shown = "" if field.is_required() else f"`{json.dumps(default, default=str)}`"
            yield f"| `{prefix}{name}` | {kind} | {shown} | {meaning} |"
        elif nested:
            if field.annotation is not block:  # it has other forms than the block itself
                yield f"| `{prefix}{name}` | {kind} | | {meaning} |"
            yield from rows(block, f"{prefix}{name}.")


def table(title, lines, note=""):
    head = "| Key | Type | Default | Meaning |\n|---|---|---|---|\n" if lines else ""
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
