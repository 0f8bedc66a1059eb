"""The `jaxcitcom` command: its subcommands, and the exit status of each way to fail."""

import gc
import warnings
from importlib.metadata import version
from typing import Annotated, Any

import jax
import typer

from jaxcitcom.cache import cache_compilations
from jaxcitcom.cases.stopping import Stopped
from jaxcitcom.cli.benchmark import benchmark
from jaxcitcom.cli.console import console
from jaxcitcom.cli.convert import convert
from jaxcitcom.cli.doctor import doctor
from jaxcitcom.cli.invert import invert, kernel
from jaxcitcom.cli.love import love
from jaxcitcom.cli.plot import plot
from jaxcitcom.cli.run import run
from jaxcitcom.cli.starter import check, init
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.parallel.launch import abort

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (init, check, run, plot, convert, invert, kernel, love, benchmark, doctor):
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
    jax.config.update("jax_enable_x64", True)
    cache_compilations()


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    console(stderr=True).print(f"warning: {message}")


def main(arguments: list[str] | None = None) -> None:
    """Exits with status 2 for bad input, 1 for a failed run, and 128 plus the number of a signal."""
    if arguments is None:
        # Tracing makes millions of objects that live on, which the collector would scan again and again.
        gc.freeze()
        gc.set_threshold(200_000)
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
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        abort(1, 'error: out of memory. Use more ranks, fewer elements, or solver.method = "pressure-cg"')
