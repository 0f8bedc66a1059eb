"""A stored program's MPI addresses are replaced whole, or the program is not used."""

import pytest

from jaxcitcom.programs.handles import fixed, relocated

WORLD, SUM = 94823312345678, 140737353912345
OLD = {"world": WORLD, "SUM": SUM, "DOUBLE": 1275070475}


def call(comm, op):
    return b"mpi_allreduce_ffi {comm = %s : i64, dtype = 1275070475 : i64, op = %s : i64}" % (comm, op)


PROGRAM = call(b"%d" % WORLD, b"%d" % SUM)


def test_each_address_is_replaced_once_and_the_length_is_kept():
    new = OLD | {"world": 9482331234567, "SUM": WORLD}
    assert relocated(PROGRAM, OLD, new) == call(b" 9482331234567", b" %d" % WORLD)
    assert relocated(PROGRAM, OLD, OLD) == PROGRAM
    assert relocated(b"no messages", OLD, new) == b"no messages"


@pytest.mark.parametrize(
    "program",
    [
        PROGRAM + WORLD.to_bytes(8, "little"),
        # The example of protobuf's guide to its encoding, 150 = 96 01, with five groups of zeros between.
        PROGRAM + bytes.fromhex("96808080808001"),
        PROGRAM + b"f64[%d]" % SUM,
        call(b"%#x" % WORLD, b"%#x" % SUM),
    ],
)
def test_an_address_in_another_form_is_refused(program):
    old, new = OLD | {"MAX": 2**42 + 22}, OLD | {"world": WORLD + 8, "SUM": SUM + 8, "MAX": 2**42}
    with pytest.raises(ValueError, match="address"):
        relocated(program, old, new)


def test_a_longer_address_is_refused():
    with pytest.raises(ValueError, match="cannot be replaced"):
        relocated(PROGRAM, OLD, OLD | {"world": SUM + 8})


def test_mpichs_handles_are_in_the_key_and_addresses_are_not():
    assert fixed(OLD) == fixed(OLD | {"world": WORLD + 8})
    assert fixed({"world": -2080374784}) != fixed({"world": -2080374782})
