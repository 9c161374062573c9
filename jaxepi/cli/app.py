"""The `jaxepi` command."""

import sys
from typing import Annotated

import typer

from .._version import __version__
from ..errors import InputError
from . import fit, init, inputs, needs, plan, reproduce, sweep, validate
from .process import own_process
from .progress import tell

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    init.init,
    inputs.inspect,
    inputs.check,
    fit.fit,
    plan.plan,
    plan.evaluate,
    plan.simulate,
    needs.needs,
    plan.check_gradients,
    sweep.sweep,
    validate.validate,
    reproduce.reproduce,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """With too few tests, doses and beds, what should be done, for whom, and on which day?"""


def run(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with 2 and one message if its input is bad."""
    try:
        app(arguments, prog_name="jaxepi")
    except InputError as error:
        tell(f"Error: {error}")
        sys.exit(2)


def main() -> None:
    with own_process():
        run()
