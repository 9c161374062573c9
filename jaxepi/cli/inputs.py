"""`inspect` and `init`."""

from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from .common import Json, print_json, print_table, tell, told_warnings


def inspect(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A network file.")],
    columns: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The two columns of people, by name or counted from 1."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Describe a network, and say how it was read."""
    from ..io.networks import read_network

    with told_warnings():
        network = read_network(path, columns=None if columns is None else columns.split(","))
    for note in network.notes:
        tell(f"Note: {note}")
    figures = {
        "people": network.people,
        "contacts": len(network.edges),
        "isolated": int((network.degrees == 0).sum()),
        "max_degree": int(network.degrees.max()),
        "mean_degree": float(network.degrees.mean()),
    }
    if as_json:
        return print_json(figures | {"notes": network.notes})
    print_table([(name, f"{round(value, 3):,}") for name, value in figures.items()])


def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "scenario.toml"
    ),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented scenario to start from. It runs as it stands."""
    from ..io.output import write_file

    path = path / "scenario.toml" if path.is_dir() else path
    write_file(
        path,
        resources.files(__name__.rpartition(".")[0]).joinpath("template.toml").read_bytes(),
        force,
    )
    print(f"Wrote {path}. Next: jaxepi plan {path} --out results")
