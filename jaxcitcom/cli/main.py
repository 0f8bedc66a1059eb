"""The `jaxcitcom` command: its subcommands, and the exit status of each way to fail.

A subcommand imports JAX and the models only when it runs, so that `--help`, `--version` and `init` are quick.
"""

import atexit
import gc
import warnings
from importlib.metadata import version
from typing import Annotated

import typer

from jaxcitcom.cli.advance import advance
from jaxcitcom.cli.benchmark import benchmark
from jaxcitcom.cli.convert import convert
from jaxcitcom.cli.doctor import doctor
from jaxcitcom.cli.fingerprint import fingerprint
from jaxcitcom.cli.invert import invert, kernel
from jaxcitcom.cli.love import love
from jaxcitcom.cli.machine import avoid_wrong_sums, let_devices_wait, limit_blas_threads
from jaxcitcom.cli.plot import plot
from jaxcitcom.cli.run import run
from jaxcitcom.cli.sample import sample
from jaxcitcom.cli.starter import check, init
from jaxcitcom.console import console
from jaxcitcom.errors import ConvergenceError, InputError, Stopped
from jaxcitcom.job import abort

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (
    init,
    check,
    run,
    advance,
    plot,
    convert,
    invert,
    sample,
    kernel,
    fingerprint,
    love,
    benchmark,
    doctor,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        console().print(f"jaxcitcom {version('jaxcitcom')}")
        raise typer.Exit


@app.callback()
def _start(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Differentiable mantle flow, geoid and loading models in JAX."""
    avoid_wrong_sums()
    let_devices_wait()
    limit_blas_threads()


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Prints a warning on standard error without its source line, in place of `warnings.showwarning`."""
    console(stderr=True).print(f"warning: {message}")


def main(arguments: list[str] | None = None) -> None:
    """Runs the `jaxcitcom` command with these arguments, by default the process's.

    It exits with status 2 for bad input, 1 for a failed run, and 128 plus its number after a signal.
    """
    if arguments is None:
        # Tracing makes millions of objects that live on, which the collector would scan again and again.
        gc.freeze()
        gc.set_threshold(1_000_000)
        # Python would also take them apart one by one at its exit.
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxcitcom")
    except InputError as error:
        abort(2, f"error: {error}")
    except Stopped as stop:
        abort(stop.status, str(stop))
    except (ConvergenceError, OSError) as error:
        abort(1, f"error: {error}")
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        abort(1, 'error: out of memory. Use more ranks, fewer elements, or solver.method = "pressure-cg"')
