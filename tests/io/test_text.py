import contextlib
import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcitcom as jc
from jaxcitcom import io
from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import MAX_TEXT_BYTES, Text, parse_number

CLEAN = "0.55 -5e22\n0.9 1e21\n"


def table(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    text = Text(path)
    return text.numbers(text.data(), 2, "two numbers").tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\n\n", " # note\n", ",,\n;;\n")),
        *(CLEAN.replace(" ", gap) for gap in (",", ", ", ";", "\t", "\u00a0")),
        *(CLEAN.replace(" ", gap).replace(".", ",") for gap in (";", "\t", " ")),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        ("Viscosité, table 2\n\n% r\nr/R eta\n" + CLEAN + "\x1a").encode("cp1252"),
        CLEAN.replace("e", "D+").replace("-", "\u2212"),
        '"0,55","-5e22"\n"0,9","1e21"',
        f"```text\n{CLEAN}```\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert table(tmp_path / "t", content) == [[0.55, -5e22], [0.9, 1e21]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.55 5e2l\n0.9 1", "line 1: '5e2l' is not a number"),
        ("O.55 5\n0.9 1", "line 1: 'O.55' is not a number"),
        ("NA 5\n0.9 1", "line 1: 'NA' is not a number"),
        ("1,2\n#N/A,3\n", "line 2: '#N/A' is not a number"),
        ("1 2\n\n3 NaN", "line 3: 'NaN' is not a finite"),
        ("1 2\n3 1e999", "line 2: '1e999' is not a finite"),
        ("1 2\n3", "line 2: expected 2 values"),
        ("1 2\n3,,4", "line 2: a cell is empty"),
        ("1\t2\n1,260\t3", "line 2: the comma in 1,260"),
        ("0,5;2\n1.260;3", "line 2: this has a point"),
        ("# nothing\n", "no data"),
        (b"PK\x03\x04\x14\x00" + bytes(range(60)), "binary"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_faults_are_named_with_their_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path / "t", content)


@given(st.floats(1, 9.9), st.integers(-300, 300), st.sampled_from("eEdD"))
def test_a_number_reads_back_as_fortran_writes_it(mantissa, exponent, letter):
    field = f"{-mantissa:.16f}{letter * (abs(exponent) < 100)}{exponent:+03}"
    assert parse_number(field) == float(f"{-mantissa:.16f}e{exponent}")


@pytest.mark.parametrize("field", ["0.5-100", "660-100", "1.234-10", "1_000"])
def test_a_range_is_no_number(field):
    with pytest.raises(ValueError):
        parse_number(field)


def test_missing_and_oversized_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        Text(tmp_path / "absent")
    with pytest.raises(InputError, match="not a file"):
        Text(tmp_path)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        table(tmp_path / "t", gzip.compress(b"0" * 2**20) * 2000)
    with (tmp_path / "t").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        Text(tmp_path / "t")


@given(
    st.lists(
        st.sampled_from([*'0112 \n\n,;-.#"', "1e21", "inf", "gfc", "depth", "0 0 0 1 1 0\n"]), max_size=30
    )
)
def test_scrambled_text_is_read_or_refused_but_never_crashes(tmp_path_factory, pieces):
    path = tmp_path_factory.mktemp("scrambled") / "t"
    path.write_text("".join(pieces))
    ice = jc.IceHistory.cap([0, 1], 0, 0, 30, [0, 1], spacing=30)
    others = {"read_plates": [path], "read_bed": [ice], "read_sites": ["sea_level"], "read_citcoms": [0]}
    others["read_reconstruction"] = [path]
    for name in (name for name in io.__all__ if name.startswith("read_")):
        with contextlib.suppress(InputError):
            assert getattr(io, name)(path, *others.get(name, ())) is not None
