"""The examples of each page run, in order, in an empty folder.

A block with `title="name"` is a file. Of the shell blocks, those marked `run` are run; the commands
in the others need real data, so they are only parsed.
"""

import re
import runpy
import shlex
import textwrap
from importlib import import_module
from pathlib import Path

import pytest

from tests.interface import MODULES
from torchfleet.cli.main import app, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@each_page
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for kind, mark, text in re.findall(
        r"(?ms)^ *```(\w+) ?([^\n]*)\n(.*?)^ *```", page.read_text()
    ):
        text = textwrap.dedent(text)
        if title := re.fullmatch(r'title="(.+)"', mark):
            Path(title[1]).write_text(text)
        elif kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True) or [""]
                if program.endswith("torchfleet") and mark == "run":
                    assert main(arguments) == 0
                elif program.endswith("torchfleet"):
                    assert app.parse_args(arguments, exit_on_error=False)


@each_page
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_config_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts/write_config_reference.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"]()


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    names = [name for module in MODULES for name in import_module(module).__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []
