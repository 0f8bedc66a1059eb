"""The options that several commands share."""

import math
from typing import Annotated

import typer

from jaxcitcom.errors import InputError

Devices = Annotated[
    int | None,
    typer.Option(
        min=1, max=256, help="Divide the mesh among this many devices. A CPU is made into that many."
    ),
]
Distributed = Annotated[
    str | None,
    typer.Option(
        metavar="auto|HOST:PORT",
        envvar="JAXCITCOM_DISTRIBUTED",
        help="Join the job's processes through jax.distributed, as for GPUs or TPUs on several hosts.",
    ),
]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in mesh.elements=8. Repeatable."),
]
Float32 = Annotated[bool, typer.Option("--float32", help="Compute in single precision.")]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]


def listed_numbers(text: str, option: str, count: int | None = None) -> list[float]:
    """The finite numbers in an option's text, between commas. There must be `count` of them, if given."""
    try:
        numbers = [float(item) for item in text.strip(", ").split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)) or count not in (None, len(numbers)):
        raise InputError(f"{option} has {text!r}: give {f'{count} ' if count else ''}numbers between commas")
    return numbers


def configure(devices: int | None = None, float32: bool = False, distributed: str | None = None) -> None:
    """Sets JAX's precision, CPU devices, cache and hosts. Call it before JAX starts its back end."""
    import jax

    from jaxcitcom.cache import cache_compilations

    if distributed:
        from jaxcitcom.parallel.hosts import join_hosts

        if devices:
            raise InputError(
                "with --distributed a mesh takes the devices of all processes: leave --devices out"
            )
        join_hosts(distributed)
    cache_compilations()
    jax.config.update("jax_enable_x64", not float32)
    if devices is not None and devices > 1:
        jax.config.update("jax_num_cpu_devices", devices)
