"""What --help shows is written out by hand, so that it need not import torch."""

import re
import shlex
import subprocess
import sys
from typing import get_args

import pytest
from rich.console import Console

from torchfleet.cli.main import app
from torchfleet.data.builtin.hong_kong import SYSTEMS
from torchfleet.data.builtin.synthetic import synthetic_city
from torchfleet.data.prepare import SYNTHETIC
from torchfleet.data.settings import DEFAULT_ZONES
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.model.geography.city import default_test_days
from torchfleet.planning.settings import PlanName
from torchfleet.policies.registry import POLICIES
from torchfleet.study.config import Study, built_in_configs

COMMANDS = [name for name in app if not name.startswith("-")]
STUDY = Study()


def help_of(command):
    console = Console(width=1000, color_system=None)
    with console.capture() as captured:
        app.help_print([command], console=console)
    return captured.get()


def line_of(command, option):
    (line,) = re.findall(rf"(?m)^│ +{option} .*", help_of(command))
    return line


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_shows_an_example_that_it_accepts(command):
    text = help_of(command)
    (example,) = re.findall(r"Example: torchfleet ([^│]+)", text)
    called, _, _ = app.parse_args(shlex.split(example), exit_on_error=False)
    assert called.__name__ == command
    assert not re.search(r"default: (None|\[\])", text)


@pytest.mark.parametrize(
    ("command", "option", "names"),
    [
        ("run", "INPUT", [SYNTHETIC, *SYSTEMS]),
        ("run", "--config", built_in_configs()),
        ("run", "--policies", POLICIES.homes),
        ("train", "--policy", POLICIES.homes),
        ("forecast", "--models", FORECASTERS.homes),
        ("allocate", "--plans", get_args(PlanName)),
    ],
)
def test_the_names_shown_are_those_that_exist(command, option, names):
    (listed,) = re.findall(r": ([\w-]+(?:, [\w-]+)+)\.", line_of(command, option))
    assert listed.split(", ") == list(names)


@pytest.mark.parametrize(
    ("command", "option", "default"),
    [
        ("run", "--policies", ",".join(STUDY.policies)),
        ("run", "--samples", STUDY.evaluation.samples),
        ("run", "--street-samples", STUDY.evaluation.street_samples),
        ("run", "--seed", STUDY.seed),
        ("run", "--device", STUDY.device),
        ("run", "--step-minutes", STUDY.data.step_minutes),
        ("run", "--zones", f"{DEFAULT_ZONES}, or {synthetic_city(days=2).zones} for synthetic"),
        ("run", "--test-days", f"a fifth of the days, {default_test_days(1000)} at most"),
        ("forecast", "--models", ",".join(STUDY.models)),
        ("allocate", "--plans", ",".join(STUDY.allocate.plans)),
    ],
)
def test_the_defaults_shown_are_those_of_a_study(command, option, default):
    assert f"[default: {default}]" in line_of(command, option)


def test_no_help_imports_torch():
    script = (
        "import sys; from torchfleet.cli.main import main\n"
        "main(['--help'])\n"
        f"for command in {COMMANDS}: main([command, '--help'])\n"
        "print('torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.count("Usage: torchfleet") == 1 + len(COMMANDS)
    assert done.stdout.endswith("False\n")
