"""The manual says what the code does."""

import ast
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from jaxepi.scenario import schema

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run.*-->\n)?```(python|sh)\n((?s:.*?))```")
LAYERS = [
    "population",
    "models",
    "control",
    "learning",
    "solvers",
    "stochastic",
    "io",
    "report",
    "sweeps",
    "reproduce",
    "cli",
]


def examples(page):
    return [(kind, code) for skip, kind, code in BLOCK.findall(page.read_text("utf-8")) if not skip]


@pytest.mark.once
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
def test_the_examples_run(page, cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, code in examples(page):
        if kind == "python":
            exec(code, names)
        for line in code.splitlines():
            if kind == "sh" and line.startswith("jaxepi "):
                ran = cli(*shlex.split(line, comments=True)[1:])
                assert ran.code == 0, ran.err


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs/build_api.py"))
    assert built["PAGE"].read_text("utf-8") == built["page"](), "run python docs/build_api.py"


def test_every_scenario_key_is_documented():
    text = "".join(
        (ROOT / f"docs/{page}.md").read_text("utf-8") for page in ("scenarios", "inputs")
    )
    sections = [
        kind
        for kind in vars(schema).values()
        if isinstance(kind, type) and issubclass(kind, schema.Section)
    ]
    keys = {field.alias or key for kind in sections for key, field in kind.model_fields.items()}
    assert not {key for key in keys if not re.search(rf"`\[?{key}\b", text)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_imports_run_one_way():
    for path in ROOT.glob("jaxepi/*/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2 and path.name != "solution.py":
                folder = (node.module or "").partition(".")[0]
                assert folder not in LAYERS[LAYERS.index(path.parent.name) + 1 :], path
