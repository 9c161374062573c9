"""`init`, and the examples that it copies."""

import re
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, position
from .common import assignments, told_warnings
from .progress import tell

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
    names = re.findall(r'"((?!fit/|forecast/)[\w/]+\.csv)"', example.read_text("utf-8"))
    # Real data goes with its credits and its licence.
    credits = *example.parent.glob("SOURCES.md"), *example.parent.glob("LICENSE*")
    names += [path.name for path in credits]
    return {name: (example.parent / name).read_bytes() for name in names}


def _write(folder: Path, files: dict[str, bytes], force: bool) -> None:
    from ..io.store.output import check_destination, replace_files

    check_destination(folder, files, force=True)
    for name, content in files.items():
        path = folder / name
        if force or not path.exists():
            continue
        # Examples share their tables, so one that is there already and the same is no obstacle.
        if name.endswith((".toml", ".py")) or path.read_bytes() != content:
            raise InputError(f"{path}: this file exists. Choose another, or pass --force.")
    replace_files(folder, files)


def _next_steps(path: Path, scenario: str) -> list[str]:
    if '"forecast/draws.csv"' in scenario:
        forecast = f"jaxepi forecast {path} --out {path.parent / 'forecast'}"
        return [forecast, f"jaxepi plan {path} --out {path.parent / 'plan'}"]
    if "\n[forecast]" in scenario:
        return [f"jaxepi {name} {path} --out {name}" for name in ("backtest", "forecast")]
    fit = [f"jaxepi fit {path} --out {path.parent / 'fit'}"] if "\n[fit]" in scenario else []
    return [*fit, f"jaxepi plan {path} --out results"]


def _from_counts(
    path: Path,
    counts: Path,
    ages: Path,
    contacts: Path | None,
    reading: list[str] | None,
    force: bool,
) -> None:
    from ..scenario.counts.starter import OPTIONS, starter
    from ..scenario.settings import parse_value

    if path.is_dir() or not path.suffix:
        path /= _SCENARIO
    options = {key: parse_value(text) for key, text in assignments(reading, "--read").items()}
    try:
        with told_warnings():
            found = starter(path, counts, ages, contacts, options)
    except InputError as error:
        if re.search(rf"unknown column|\b(column|{'|'.join(OPTIONS)}) = ", str(error)):
            raise InputError(
                f"{error} Here, say so with --read KEY=VALUE, as in --read column=NAME."
            ) from None
        raise
    files = {path.name: found.scenario, **found.tables}
    _write(path.parent, {name: text.encode() for name, text in files.items()}, force)
    for note in found.notes:
        tell(f"Note: {note}")
    print(f"Wrote {', '.join(str(path.parent / name) for name in files)}.")
    print("Your doses, your beds and the disease's severity are placeholders there, marked GUESS.")
    print(f"Next: {' && '.join(_next_steps(path, found.scenario))}")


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
    counts: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Start from your own hospital admissions.")
    ] = None,
    ages: Annotated[
        Path | None, typer.Option(metavar="CSV", help="With --counts: your people by age.")
    ] = None,
    contacts: Annotated[
        Path | None, typer.Option(metavar="CSV", help="With --counts: your contact matrix, if any.")
    ] = None,
    reading: Annotated[
        list[str] | None,
        typer.Option("--read", metavar="KEY=VALUE", help="With --counts: how, as in dated=end."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """Write a scenario for your own counts, a commented one, or an example. Each runs as it is."""
    if counts or ages or contacts or reading:
        if counts is None or ages is None or example is not None:
            raise InputError(
                "To start from your own files, give --counts and --ages, and no --example."
            )
        return _from_counts(path or Path(), counts, ages, contacts, reading, force)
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
    tables = " and the files that it reads" if data else ""
    print(f"Wrote {path}{tables}. Next: {' && '.join(steps)}")
