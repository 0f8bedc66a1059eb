"""What the studies share: their command line, and how they report under mpiexec."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcitcom as jc
from jaxcitcom.drafts import replacing
from jaxcitcom.job import launched


def start(description: str, resumable: bool = False) -> tuple[bool, Path]:
    """Whether the quick setting was asked for, and the folder for results. It also sets JAX up."""
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    parser.add_argument("--quick", action="store_true", help="a small, rough run, as in the tests")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR", help="default: output")
    if resumable:
        parser.add_argument("--resume", action="store_true", help="keep the stages that are in DIR")
    arguments = parser.parse_args()
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"{arguments.output} cannot be the output folder: {error.strerror}")
    jax.config.update("jax_enable_x64", True)
    jc.cache_compilations()
    return arguments.quick, arguments.output


def stage(folder: Path, name: str, compute: Callable[[], Any]) -> np.ndarray:
    """The array that `compute` gives, which is stored in the folder. `--resume` reads it from there."""
    path = folder / f"{Path(sys.argv[0]).stem}{'_quick' * ('--quick' in sys.argv)}_{name}.npz"
    if "--resume" in sys.argv and path.exists():
        return np.load(path)["values"]
    values = np.asarray(compute())
    if launched()[0] == 0:
        with replacing(path) as draft, draft.open("wb") as file:
            np.savez(file, format_version=1, values=values)
    return values


def say(text: object) -> None:
    """Prints on the first rank only. As the callback of `invert`, it shows progress."""
    if launched()[0] == 0:
        print(text, flush=True)


def save(figure: Figure, path: Path) -> None:
    if launched()[0] == 0:
        figure.savefig(path, dpi=120)
    say(f"Wrote {path}")
