"""The `jaxepi` command."""

import contextlib
import gc
import os
import sys
import warnings
from typing import Annotated

import platformdirs
import typer

from .._version import __version__
from ..errors import InputError
from . import inputs, plan, reproduce, sweep, validate
from .common import tell

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    inputs.init,
    inputs.inspect,
    plan.plan,
    plan.evaluate,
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
    """With too few tests and vaccine doses, who should get them, and on which day?"""


def run(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with 2 and one message if its input is bad."""
    try:
        app(arguments, prog_name="jaxepi")
    except InputError as error:
        tell(f"Error: {error}")
        sys.exit(2)


def _configure_jax() -> None:
    """Use float64, and keep compiled code for this user's next run. JAX reads these on import."""
    os.environ["JAX_ENABLE_X64"] = "1"
    # XLA logs a harmless error about CPU features whenever it loads cached code.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    cache = os.environ.setdefault(
        "JAX_COMPILATION_CACHE_DIR", platformdirs.user_cache_dir("jaxepi")
    )
    # A cache that cannot be read or written only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    with contextlib.suppress(OSError):
        os.makedirs(cache, mode=0o700, exist_ok=True)


def main() -> None:
    _configure_jax()
    # Importing and tracing make many objects that last. Looking them over less often saves time.
    gc.set_threshold(100_000)
    # A label in another script must not crash a terminal that cannot show it.
    sys.stdout.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    run()
