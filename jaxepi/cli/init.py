"""`init`, and the examples that it copies."""

import re
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, position

_PACKAGE = Path(__file__).parents[1]
_SCENARIO = "scenario.toml"


def examples() -> dict[str, Path]:
    """A wheel holds them inside the package, and a clone beside it."""
    folder = _PACKAGE / "examples"
    if not folder.is_dir():
        folder = _PACKAGE.parent / "examples"
    paths = [*folder.rglob("*.toml"), *folder.glob("*.py")]
    return {path.stem: path for path in sorted(paths)}


def _data(example: Path) -> dict[str, bytes]:
    """The tables that an example names, but for the draws of a fit that has yet to be made."""
    names = re.findall(r'"((?!fit/)[\w/]+\.csv)"', example.read_text("utf-8"))
    return {name: (example.parent / name).read_bytes() for name in names}


def _write(folder: Path, files: dict[str, bytes], force: bool) -> None:
    from ..io.store.output import check_destination, replace_files

    check_destination(folder, files, force=True)
    for name, content in files.items():
        path = folder / name
        if force or not path.exists():
            continue
        # Examples share their tables, so one that is there already and the same is no obstacle.
        if not name.endswith(".csv") or path.read_bytes() != content:
            raise InputError(f"{path}: this file exists. Choose another, or pass --force.")
    replace_files(folder, files)


def _next_steps(path: Path, scenario: str) -> list[str]:
    if "\n[forecast]" in scenario:
        return [f"jaxepi {name} {path} --out {name}" for name in ("backtest", "forecast")]
    fit = [f"jaxepi fit {path} --out {path.parent / 'fit'}"] if "\n[fit]" in scenario else []
    return [*fit, f"jaxepi plan {path} --out results"]


def init(
    path: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help=f"Where to write it, or a folder. [default: {_SCENARIO}]"
        ),
    ] = None,
    example: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"Copy one, with its data: {', '.join(examples())}."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """Write a commented scenario to start from, or copy an example. Each runs as it stands."""
    source = Path(__file__).with_name("template.toml")
    if example is not None:
        known = examples()
        at = position("example", example.replace("-", "_"), tuple(known))
        source = list(known.values())[at]
    is_scenario = source.suffix == ".toml"
    if path is None:
        path = Path()
    if path.is_dir() or (example is not None and not path.suffix):
        path /= _SCENARIO if is_scenario else source.name
    data = {} if example is None else _data(source)
    if path.name in data:
        raise InputError(f"{path}: the example has a table of this name. Choose another.")
    _write(path.parent, {path.name: source.read_bytes(), **data}, force)
    steps = _next_steps(path, source.read_text("utf-8")) if is_scenario else [f"python {path}"]
    tables = f" and {len(data)} tables" if data else ""
    print(f"Wrote {path}{tables}. Next: {' && '.join(steps)}")
