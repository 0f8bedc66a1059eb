"""Keeps `jax.distributed` on loopback. As a script it is the `jaxcitcom` command."""

import functools
import socket


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def keep_gloo_on_loopback():
    """Gloo would otherwise listen on the address of the machine's name."""
    from jax._src.lib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")


if __name__ == "__main__":
    from jaxcitcom.cli.main import main

    keep_gloo_on_loopback()
    main()
