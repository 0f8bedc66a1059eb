"""The options that several commands share."""

from typing import Annotated

import typer

Devices = Annotated[
    int | None,
    typer.Option(
        min=1, max=256, help="Divide the mesh among this many devices. A CPU is made into that many."
    ),
]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in mesh.elements=8. Repeatable."),
]
Float32 = Annotated[bool, typer.Option("--float32", help="Compute in single precision.")]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]


def configure(devices: int | None = None, float32: bool = False) -> None:
    """Sets JAX's precision, number of CPU devices and cache. Call it before JAX starts its back end."""
    import jax

    from jaxcitcom.cache import cache_compilations

    cache_compilations()
    jax.config.update("jax_enable_x64", not float32)
    if devices is not None and devices > 1:
        jax.config.update("jax_num_cpu_devices", devices)
