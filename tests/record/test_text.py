from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.record.errors import BadInput
from testbed.record.text import decode_text, read_text, table_rows

TEXT = "name,note\nZoë,80 µs\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_every_way_of_saving_gives_the_same_text(encoding, line_end):
    assert decode_text(TEXT.replace("\n", line_end).encode(encoding), "f") == TEXT


def test_accents_are_composed_and_invisible_characters_go():
    assert decode_text("Zoe\u0308:\xa0a\u200b\n\x1a".encode(), "f") == "Zoë: a\n"


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        ("a\nГетапи".encode("cp1251"), "f:2: .* a code page other than"),
        ("é".encode() + "é".encode("cp1252"), "f:1: the text is in mixed encodings"),
        (b"PK\x03\x04...", "f: this is a spreadsheet"),
        (b"a\nb\n\x81", "f:3: not text in UTF-8"),
        (b"first line\nsecond\x00", "f:2: not a text file"),
        ("ab".encode("utf-16")[:-1], "f:1: not text"),
    ],
)
def test_what_is_not_text_is_refused_with_its_cause(raw, cause):
    with pytest.raises(BadInput, match=cause):
        decode_text(raw, "f")


def test_an_endless_file_is_refused(tmp_path):
    (tmp_path / "endless").symlink_to("/dev/zero")
    with pytest.raises(BadInput, match="larger than the limit of 4 MB"):
        read_text(tmp_path / "endless")


@pytest.mark.parametrize("separator", ",;\t|")
def test_the_separator_is_found(separator):
    text = 'Our list, in May\n\na_"b, c"\n_\n1 _ 2\n3_4\n'.replace("_", separator)
    assert list(table_rows(text, "f"))[1:] == [(3, ["a", "b, c"]), (5, ["1", "2"]), (6, ["3", "4"])]


def test_decimal_commas_and_excels_own_first_line_do_not_mislead():
    assert list(table_rows("1,5;2,5\n", "f")) == [(1, ["1,5", "2,5"])]
    assert list(table_rows("sep=,\na;b,c\n", "f")) == [(2, ["a;b", "c"])]


@given(st.binary(max_size=200))
def test_any_bytes_give_rows_or_a_refusal(raw):
    with suppress(BadInput):
        assert all(any(cells) for _, cells in table_rows(decode_text(raw, "f"), "f"))
