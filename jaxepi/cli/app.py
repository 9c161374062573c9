"""The `jaxepi` command."""

import sys
from collections import Counter
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from .._version import __version__
from ..errors import InputError
from . import compare, fit, forecast, init, inputs, needs, plan, reproduce, sweep, validate
from .process import own_process
from .progress import tell


class _Command(TyperCommand):
    """Refuses an option that comes twice, of which the parser would silently keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, as_given = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(as_given).items():
            # A flag with no opposite says the same thing each time.
            is_plain_flag = getattr(option, "is_flag", False) and not option.secondary_opts
            if times > 1 and not option.multiple and not is_plain_flag:
                name = " or ".join([*option.opts, *option.secondary_opts])
                raise InputError(f"{name} is given {times} times, but takes one value. Keep one.")
        return super().parse_args(ctx, args)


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
    forecast.forecast,
    forecast.backtest,
    plan.plan,
    plan.evaluate,
    compare.compare,
    plan.simulate,
    needs.needs,
    plan.check_gradients,
    sweep.sweep,
    validate.validate,
    reproduce.reproduce,
):
    app.command(cls=_Command)(command)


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
