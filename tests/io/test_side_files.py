"""The files of numbers that a Citcom input names."""

import citcoms_files
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcitcom as jc
from jaxcitcom.io.citcom.numbers import Numbers
from jaxcitcom.io.citcom.parameters import MAX_CHARACTERS, Parameters

LINES = {"": [], "  # 3 depths": [], "1.5D+02": [150], "-2 3e-1": [-2, 0.3], "4, 5 ! a note": [4, 5]}


@given(st.lists(st.sampled_from(list(LINES)), max_size=8))
def test_each_number_is_found_with_its_line(tmp_path_factory, lines):
    lines, path = [*lines, "1.5D+02"], tmp_path_factory.mktemp("numbers") / "file"
    path.write_text("\n".join(lines))
    file, expected = Numbers(path), [(x, n) for n, line in enumerate(lines, 1) for x in LINES[line]]
    assert file.values.tolist() == [value for value, _ in expected]
    for index, (_, line) in enumerate(expected):
        assert str(file.error("wrong", index)).endswith(f"line {line}: wrong")


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    (tmp_path / "file").write_text("1 2\n#DIV/0! 3\n")
    with pytest.raises(jc.InputError, match="line 2: '#DIV/0!' is not a number"):
        Numbers(tmp_path / "file")


@pytest.mark.parametrize(
    ("content", "changes", "message"),
    [
        (
            "1\t1\t1\t2\t3\t4\t5\n" * 8 + "1\t\t1\t2\t3\t4\t5\n",
            "reference_state=0",
            "line 9: a value is missing",
        ),
        (
            "visc0\n1 1 1 1 1 1 1 1\n" * 2,
            "visc_layer_control=on visc_layer_file=state",
            "line 3: visc0 is given twice",
        ),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, content, changes, message):
    path = citcoms_files.write(tmp_path)
    (tmp_path / "state").write_text(content)
    with pytest.raises(jc.InputError, match=f"state, {message}"):
        jc.load(path, changes.split())


def test_an_input_of_too_many_characters_is_refused():
    with pytest.raises(jc.InputError, match="1,048,576 characters"):
        Parameters("input", ["a=1"] * (MAX_CHARACTERS // 4 + 1))
