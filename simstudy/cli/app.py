"""The ``simstudy`` program: its commands, and how it ends."""

import atexit
import functools
import gc
import os
import signal
import sys
import warnings
from importlib import import_module
from typing import Annotated, Any

import typer

from simstudy import __version__
from simstudy.arguments import as_flags
from simstudy.cli.options import EachFlagOnce
from simstudy.cli.startup import collect_rarely
from simstudy.errors import SimstudyError
from simstudy.numerics.compiling import noticing_compiles

_BY_MODULE = {
    "studies": ("new", "list", "validate", "generate", "run", "solve"),
    "stores": ("status", "replay", "merge", "prune", "verify", "export", "summarize"),
    "showing": ("table", "plot", "report", "paper"),
    "checking": ("reproduce", "check", "diff"),
    "real_data": ("fit", "sensitivity"),
}
COMMANDS = {name: module for module, names in _BY_MODULE.items() for name in names}
BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for name, module in COMMANDS.items():
    command = getattr(import_module(f"simstudy.cli.{module}"), f"{name}_command")
    app.command(name, cls=EachFlagOnce)(command)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"simstudy {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Monte Carlo simulation studies from one YAML file.

    Exit status: 0 success, 1 a discrepancy was found, 2 bad input, 3 a check was inconclusive.
    """
    context.with_resource(as_flags())


def main() -> None:
    """Run the command line, and turn errors and signals into exit statuses."""
    # Workers bring the parallelism, and starting BLAS's idle threads costs time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    collect_rarely()
    atexit.register(gc.freeze)
    for stream in sys.stdout, sys.stderr:
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    warnings.formatwarning = lambda message, *where, **more: f"warning: {message}\n"
    signal.signal(signal.SIGTERM, _terminate)
    # Logging out sends SIGHUP, which nohup has already set to be ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, _terminate)
    try:
        with noticing_compiles(_say_once):
            app(prog_name="simstudy")
    except SimstudyError as error:
        typer.echo(f"error: {_printable(str(error))}", err=True)
        sys.exit(BAD_INPUT)
    except MemoryError as error:
        typer.echo(f"error: there is not enough memory. {error}", err=True)
        sys.exit(BAD_INPUT)


@functools.cache
def _say_once(activity: str) -> None:
    if sys.stderr.isatty():
        typer.echo(activity.capitalize(), err=True)


def _terminate(number: int, frame: Any) -> None:
    """Unwind as for Ctrl-C, so that workers and batch jobs are stopped."""
    sys.exit(128 + number)


def _printable(text: str) -> str:
    """A message may quote a file, whose control characters must not reach the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
