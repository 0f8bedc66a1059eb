"""`jaxcitcom init` and `jaxcitcom check`: a case to start from, and a look at one before it runs."""

import os
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from jaxcitcom.cli.options import Changes, Devices, Float32, Force, configure
from jaxcitcom.console import console
from jaxcitcom.drafts import replacing
from jaxcitcom.errors import InputError

# The command that runs each kind, and the files that its case refers to.
STARTERS: dict[str, tuple[str, ...]] = {
    "flow": ("run",),
    "loading": ("run",),
    "convection": ("run",),
    "coupled": ("run", "coupled-outer.toml", "coupled-inner.toml"),
    "inversion": ("invert", "flow.toml", "observed-geoid.csv"),
    "kernel": ("kernel", "flow.toml"),
}


def init(
    kind: Annotated[str, typer.Argument(help=f"One of {', '.join(STARTERS)}.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="The default is KIND.toml.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a small, commented case that runs as it is and needs no download."""

    if (kind := kind.lower()) not in STARTERS:
        raise InputError(f"there is no kind {kind!r}: choose from {', '.join(STARTERS)}")
    (command, *others), path = STARTERS[kind], (output or Path(f"{kind}.toml")).expanduser()
    if path.name in others or os.path.isdir(path):
        raise InputError("this is a folder, or a file that the case refers to: choose another name", path)
    names = {path: f"{kind}.toml"} | {path.with_name(name): name for name in others}
    texts = {
        target: (resources.files("jaxcitcom") / "starters" / name).read_bytes()
        for target, name in names.items()
    }
    for target, text in texts.items():
        if not force and os.path.lexists(target) and not (target.is_file() and target.read_bytes() == text):
            raise InputError("it exists: add --force to replace it", target)
    path.parent.mkdir(parents=True, exist_ok=True)
    for target, text in texts.items():
        with replacing(target) as draft:
            draft.write_bytes(text)
    console().print(f"Wrote {', '.join(map(str, texts))}. Edit it, and give it to: jaxcitcom {command}")


def check(
    case: Annotated[Path, typer.Argument(help="A case of any kind, or a Citcom input.", readable=False)],
    changes: Changes = None,
    devices: Devices = None,
    float32: Float32 = False,
) -> None:
    """Read a case and all its files, and estimate its size. Nothing is solved or written."""
    from jaxcitcom.cases.opening import check_syntax

    check_syntax(case, changes or ())
    from jaxcitcom.cases import read_case
    from jaxcitcom.cases.derived.inversion import InversionCase
    from jaxcitcom.cases.derived.kernel import KernelCase
    from jaxcitcom.cases.driver.sizes import require_memory, size_statement

    configure(devices, float32)
    problem = read_case(case, changes or (), {"inversion": InversionCase, "kernel": KernelCase})
    model = problem.build(devices)
    console().print(f"{case} is valid.")
    if getattr(problem, "twin", False) is True:
        return console().print("It runs on the radial twin, which has no mesh.")
    require_memory(model)
    console().print(size_statement(model))
