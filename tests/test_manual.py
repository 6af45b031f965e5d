"""The manual's commands and examples work, and its links lead somewhere."""

import argparse
import os
import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from controller.history.model.incident import AGENT_SILENT, SOURCE_SILENT
from controller.history.model.path_status import STATUSES
from controller.web import wording
from pqm import __version__
from pqm.cli import shell
from pqm.protocol.verdict import Kind, PointState

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GLOSSARY = "internals/how-it-works.md"
PROGRAMS = {
    "pqm": "pqm.cli.main",
    "pqm-agent": "router_agent.cli",
    "pqm-controller": "controller.cli",
    "pqm-sim": "sim.cli",
}
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"


def blocks(*languages):
    pattern = rf"```(?:{'|'.join(languages)})\n(.*?)```"
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(re.findall(pattern, page.read_text("utf-8"), re.DOTALL))
    ]


def run(command, **options):
    environment = os.environ | {"PATH": PATH, "PYTHONUTF8": "1"}
    return subprocess.run(command, capture_output=True, text=True, env=environment, **options)


def parser_of(program, monkeypatch):
    monkeypatch.setattr(shell, "run", lambda parser, argv: parser)
    return import_module(PROGRAMS[program]).main([])


def commands_in(text):
    for line in text.replace("\\\n", " ").splitlines():
        if found := re.match(r"\s*(?:sudo )?(pqm(?:-\w+)? [^>|#]*)", line):
            yield shlex.split(found[1])


@pytest.mark.parametrize("text", blocks("console"))
def test_a_session_prints_what_the_page_shows(text):
    command, _, shown = text.removeprefix("$ ").partition("\n")
    result = run(shlex.split(command), cwd=ROOT)
    assert (result.returncode, result.stderr) == (int("FAULTY" in shown), "")
    assert result.stdout == shown if shown else result.stdout


def test_the_python_examples_run(tmp_path):
    page = (ROOT / "docs/internals/python-api.md").read_text("utf-8")
    library = page.partition("\n## Mininet")[0]  # the rest needs a running Mininet
    examples = re.findall(r"```python\n(.*?)```", library, re.DOTALL)
    result = run([sys.executable, "-c", "\n".join(examples)], cwd=tmp_path)
    assert examples
    assert (result.returncode, result.stderr) == (0, "")


def test_the_simulators_documented_runs_name_a_link():
    page = (ROOT / "docs/reference/simulator.md").read_text("utf-8")
    runs = [words for words in commands_in(page) if words[1] == "run"]
    assert runs
    for words in runs:
        result = run(words, cwd=ROOT)
        assert result.returncode == 0
        assert re.search(r"faulty.*hop\d → hop\d", result.stdout, re.IGNORECASE), result.stdout


def test_every_other_documented_command_is_valid_usage(monkeypatch):
    """Those that need routers or a running controller have tests of their own."""
    commands = [words for block in blocks("sh") for words in commands_in(block.values[0])]
    assert len(commands) > 10
    for program, *arguments in commands:
        assert parser_of(program, monkeypatch).parse_args(arguments).run


@pytest.mark.parametrize("program", PROGRAMS)
def test_every_command_has_a_version_and_a_valid_example(program, monkeypatch, capsys):
    top = parser_of(program, monkeypatch)
    [commands] = [a for a in top._actions if isinstance(a, argparse._SubParsersAction)]
    for parser in (top, *commands.choices.values()):
        examples = list(commands_in(parser.format_help().partition("example:")[2]))
        assert examples, parser.prog
        for name, *arguments in examples:
            assert parser_of(name, monkeypatch).parse_args(arguments).run
        with pytest.raises(SystemExit):
            parser.parse_args(["--version"])
        assert capsys.readouterr().out == f"{program} {__version__}\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


@pytest.mark.parametrize(
    ("page", "heading", "terms", "values"),
    [
        ("incidents.md", "Kinds of fault", wording.KINDS, {*Kind, SOURCE_SILENT, AGENT_SILENT}),
        (GLOSSARY, "States of a point", wording.POINT_STATES, set(PointState)),
        (GLOSSARY, "Statuses", wording.STATUS_TERMS, {*STATUSES, "recovering", "also suspect"}),
    ],
    ids=["kinds", "states", "statuses"],
)
def test_the_manual_defines_every_word_that_a_page_can_show(page, heading, terms, values):
    text = (ROOT / "docs" / page).read_text("utf-8")
    section = text.partition(f"# {heading}\n")[2].partition("\n#")[0]
    listed = set(re.findall(r"^\| `([^`]+)` \|", section, re.MULTILINE))
    assert listed == values == {term.word.lower() for term in terms.values()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_source_files_that_a_page_names_exist(page):
    pattern = r"`((?:pqm|router_agent|controller|pqm_mqtt|sim|tests)/[\w/]*(?:/|\.py|\.[ch]))`"
    named = re.findall(pattern, page.read_text("utf-8"))
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"docs/([\w/-]+\.md)", PAGES[0].read_text("utf-8")))
    assert listed == {str(page.relative_to(ROOT / "docs")) for page in PAGES[1:]}
