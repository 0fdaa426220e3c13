"""The manual's examples run, and its links and arguments exist."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import misfit_bayes as mb
from misfit_bayes.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "benchmarks/README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose)}


@pytest.mark.usefixtures("brief_refits")
@pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_a_pages_examples_run_in_turn_and_print_something(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    for block in blocks(page, "sh"):
        if block.startswith("misfit-bayes"):
            assert not main(shlex.split(block.replace("\\\n", " "))[1:])
    assert capsys.readouterr().out


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken


def test_every_file_that_is_said_to_hold_a_rule_exists():
    named = {name for page in PAGES for name in re.findall(r"`(\w+/\w+\.py)`", page.read_text())}
    assert not [name for name in named if not ((ROOT / name).exists() or (ROOT / "misfit_bayes" / name).exists())]


@pytest.mark.parametrize(("column", "call"), [(2, mb.read_curves), (3, mb.JointModel)])
def test_the_table_of_designs_gives_each_call_its_own_arguments(column, call):
    rows = [line.split("|") for line in (ROOT / "docs/designs.md").read_text().splitlines() if line.startswith("|")]
    used = {name for row in rows for name in re.findall(r"(\w+)=", re.sub(r'".*?"', "", row[column]))}
    assert len(used) > 5
    assert used <= set(inspect.signature(call).parameters)
