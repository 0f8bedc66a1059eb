"""What the studies share: their command line, and how they report under mpiexec."""

import argparse
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxcitcom as jc
from jaxcitcom.job import launched


def start(description: str) -> tuple[bool, Path]:
    """Whether the quick setting was asked for, and the folder for results. It also sets JAX up."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small, rough run, as in the tests")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR", help="default: output")
    arguments = parser.parse_args()
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"{arguments.output} cannot be the output folder: {error.strerror}")
    jax.config.update("jax_enable_x64", True)
    jc.cache_compilations()
    return arguments.quick, arguments.output


def say(text: object) -> None:
    """Prints on the first rank only. As the callback of `invert`, it shows progress."""
    if launched()[0] == 0:
        print(text, flush=True)


def save(figure: Figure, path: Path) -> None:
    if launched()[0] == 0:
        figure.savefig(path, dpi=120)
    say(f"Wrote {path}")
