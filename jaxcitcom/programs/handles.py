"""MPI's handles in a stored program. Open MPI's are addresses, which differ in every run.

A program holds each handle as a number in the text of a call's attributes. So a program can be moved to
another run by writing that run's addresses in their place.
"""

import re
import sys
from collections.abc import Mapping
from typing import TypeAlias

Handles: TypeAlias = Mapping[str, int]
"""The number by which MPI knows each communicator, operation and type in this process, by its name."""
_LEAST_ADDRESS = 2**32
_MPI_CALL = b"mpi_"
"""The start of the name of each function that mpi4jax calls from a program."""


def fixed(handles: Handles) -> list[tuple[str, int | None]]:
    """The handles as part of a program's key, with None in place of each address."""
    return sorted((name, value if value < _LEAST_ADDRESS else None) for name, value in handles.items())


def relocated(executable: bytes, old: Handles, new: Handles) -> bytes:
    """A serialised executable with the addresses `new` in place of `old`, and of unchanged length.

    It raises `ValueError` if an old address stands in any form that cannot be replaced.
    """
    moves = {old[name]: new[name] for name in old if old[name] != new[name]}
    if not moves:
        return executable
    if any(form in executable for address in moves for form in _binary_forms(address)):
        raise ValueError("the program holds an address in binary form")

    def replace(found: re.Match[bytes]) -> bytes:
        digits = b"%d" % moves[int(found[0])]
        if len(digits) > len(found[0]) or not executable.startswith(b" : i64", found.end()):
            raise ValueError("the program holds an address that cannot be replaced")
        return digits.rjust(len(found[0]))

    moved, count = re.subn(b"|".join(b"%d" % address for address in moves), replace, executable)
    if not count and _MPI_CALL in executable:
        raise ValueError("the program calls MPI with addresses in an unknown form")
    return moved


def _binary_forms(address: int) -> tuple[bytes, bytes]:
    """An address as a machine word, and as a protocol buffer's integer of variable length."""
    groups = [address >> shift & 127 for shift in range(0, address.bit_length(), 7)]
    return address.to_bytes(8, sys.byteorder), bytes([*(128 | group for group in groups[:-1]), groups[-1]])
