"""Where the commands print."""

from rich.console import Console

from jaxcitcom.job import launched


def console(stderr: bool = False) -> Console:
    """A console on standard output or error, which is silent on all ranks but the first.

    It prints text as it is, since file names may look like markup.
    """
    quiet = launched().rank > 0
    return Console(stderr=stderr, quiet=quiet, markup=False, emoji=False, highlight=False, soft_wrap=True)
