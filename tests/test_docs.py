"""The manual says what the code does."""

import ast
import graphlib
import re
import shlex
import shutil
from pathlib import Path

import pytest

import jaxepi as je
from jaxepi.cli import init
from jaxepi.scenario import schema

from . import style

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run.*-->\n)?```(python|sh)\n((?s:.*?))```")
BASE = "_arrays", "_version", "_words", "_workers", "compiling", "errors", "limits"
LAYERS = [
    *("population", "models", "control", "learning", "solvers", "stochastic", "fitting"),
    "forecasting",
    *("io.text", "io.tables", "io.networks", "io.store", "scenario", "results", "report"),
    *("_solution", "_solve", "_evaluate", "_needs", "_fit", "_forecast", "_backtest"),
    *("comparing", "sweeps", "reproduce", "cli"),
]


def examples(page):
    return [(kind, code) for skip, kind, code in BLOCK.findall(page.read_text("utf-8")) if not skip]


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
@pytest.mark.thorough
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


def test_the_reference_lists_every_public_name_once():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    assert sorted(re.findall(r"::: jaxepi\.(\w+)", pages)) == sorted(
        {*je.__all__} - {"__version__"}
    )


def test_every_example_is_listed():
    page = (ROOT / "docs/commands.md").read_text("utf-8")
    assert [name for name in init.examples() if f"`{name}`" not in page] == []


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
    def layer(parts):
        name = ".".join(parts[:2] if parts[0] == "io" else parts[:1])
        return -1 if name in BASE else LAYERS.index(name)

    for path in ROOT.glob("jaxepi/**/*.py"):
        parts = path.relative_to(ROOT / "jaxepi").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and parts != ("__main__",):
                target = [*parts[: -node.level], *(node.module or node.names[0].name).split(".")]
                assert layer(target) <= layer(parts), path


def test_the_core_has_no_circle_of_imports_and_none_inside_a_function():
    imports = {}
    for path in [*ROOT.glob("jaxepi/control/**/*.py"), *ROOT.glob("jaxepi/solvers/**/*.py")]:
        parts = path.relative_to(ROOT).with_suffix("").parts
        tree = ast.parse(path.read_text("utf-8"))
        own = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level]
        assert all(node in tree.body for node in own), path
        imports[parts] = {
            (*parts[: -node.level], *(node.module or node.names[0].name).split(".")) for node in own
        }
    graphlib.TopologicalSorter(imports).prepare()  # It raises on a circle.


def test_a_line_holds_one_thought_and_nothing_private_is_shared():
    assert list(style.faults(ROOT / "jaxepi")) == []


def test_no_folder_holds_more_than_fifteen_modules():
    modules = [path.parent for path in ROOT.glob("jaxepi/**/*.py") if path.stem != "__init__"]
    assert max(map(modules.count, set(modules))) <= 15
