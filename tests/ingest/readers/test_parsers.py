"""The parsers for numbers, ids, streamed JSON and CSV layout."""

import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest.readers import json_values as streaming
from ingest.readers.bad_rows import BadRows
from ingest.readers.delimited import delimited_rows
from ingest.readers.ids import as_id
from ingest.readers.layout import find_layout
from ingest.readers.lists import list_members, parse_list_literal
from ingest.readers.summary import FileSummary
from mirec.parsing.numbers import parse_number

RECORDS = st.lists(
    st.dictionaries(st.text(max_size=4), st.text(max_size=9) | st.integers() | st.none()), max_size=5
)


@given(st.integers(-(10**11), 10**11), st.sampled_from(["", ",", " ", "'", "\u202f"]))
def test_a_number_reads_the_same_in_each_countrys_spelling(cents, group):
    english = f"{cents / 100:,.2f}".replace(",", group)
    assert parse_number(english, "point") == cents / 100
    assert parse_number(english.translate(str.maketrans(",.", ".,")), "comma") == cents / 100


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1e3", 1000),
        ("12.5%", 0.125),
        ("(4.25)", -4.25),
        ("4-", -4),
        ("−.5", -0.5),
        ("\uff11\uff12", 12),
        ("7.0", 7),
    ],
)
def test_formatted_numbers_are_parsed(text, number):
    assert repr(parse_number(text, "point")) == repr(number)


@pytest.mark.parametrize(
    "text", ["007", "1.2.3", "1,23", "500+", "1e999", "²", "-", "1" * 19, "2026-01-15", "1_0"]
)
def test_codes_and_words_are_not_numbers(text):
    assert parse_number(text, "point") is None


@given(st.text(alphabet="0123456789.,-+e%$() '", max_size=12), st.sampled_from(["point", "comma"]))
def test_no_text_makes_the_number_parser_raise(text, mark):
    assert isinstance(parse_number(text, mark), int | float | None)


def test_ids_keep_leading_zeros_and_lose_spreadsheet_formatting():
    cells = [7, 7.0, "7.0", "007", "'007", '="007"', "7.10", "", "NULL"]
    assert list(map(as_id, cells)) == ["7", "7", "7", "007", "007", "007", "7.10", None, None]


@given(RECORDS, st.integers(1, 30), st.sampled_from([None, 1]), st.booleans())
def test_json_streams_alike_wherever_a_block_ends(records, block, indent, as_array):
    lines = "".join(json.dumps(record, indent=indent) + "\n" for record in records)
    text = json.dumps(records, indent=indent) if as_array else lines
    summary = FileSummary("file")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streaming, "_BLOCK_CHARACTERS", block)
        read = list(streaming.json_values(io.StringIO(text), BadRows(summary, skip=True)))
    assert not summary.dropped
    assert [value for _, value in read] == records
    assert all("{" in text.split("\n")[line - 1] for line, _ in read)


@given(st.lists(st.integers(), min_size=1, max_size=30), st.integers(1, 30), st.sampled_from([None, 1]))
def test_a_wrapped_list_gives_the_same_records_whether_or_not_it_is_held_whole(ids, block, indent):
    records = [{"id": number} for number in ids]
    text = json.dumps({"items": records}, indent=indent) + '\n{"id": "after"}'
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streaming, "_BLOCK_CHARACTERS", block)
        patch.setattr(streaming, "MAX_CELL", 99)
        read = streaming.json_values(io.StringIO(text), BadRows(FileSummary("file"), skip=True))
        members = [member for _, value in read for member in value.get("items", [value])]
    assert members == [*records, {"id": "after"}]


def test_a_bad_line_costs_only_itself():
    text = '{"a": 1}\n{"a": "cut\n{"a": NaN}\n' + '{"a":' * 5000 + '\n{"a": "\\ud83d"}\n'
    summary = FileSummary("file")
    read = list(streaming.json_values(io.StringIO(text), BadRows(summary, skip=True)))
    assert read == [(1, {"a": 1}), (3, {"a": None}), (5, {"a": "\ufffd"})]
    assert (summary.dropped, summary.first_dropped) == ({"malformed": 2}, {"malformed": 2})


def test_with_no_known_name_the_delimiter_is_the_one_that_fits_most_rows():
    layout = find_layout(io.StringIO("Prices\nsku;net;gross\na;1,5;1,8\nb;2,5;3,0\n"), ["id"], None)
    assert layout == (";", 2, ["sku", "net", "gross"], True)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=6),
    st.sampled_from([", ", ",", " ", "\n "]),
)
def test_a_vector_in_a_cell_keeps_every_number_in_order(vector, between):
    assert parse_list_literal(f"[{between.join(map(repr, vector))}]") == vector


@given(st.lists(st.text(max_size=5), max_size=4), st.sampled_from([", ", " "]))
def test_quoted_words_in_a_cell_stay_apart(words, between):
    assert parse_list_literal(f"[{between.join(map(repr, words))}]") == words


@given(st.text(alphabet="[]{}'\", |-.01ean\\", max_size=12))
def test_no_text_makes_the_list_parser_raise(text):
    assert isinstance(list_members(f"[{text}]"), list)
    assert isinstance(list_members(text), list)


@given(
    st.lists(st.tuples(st.integers(0, 99), st.text(alphabet='ab ,"', max_size=6)), min_size=1, max_size=5),
    st.sampled_from(["\t", "::", "|~|"]),
)
def test_unquoted_rows_with_no_header_are_read_whole(rows, delimiter):
    written = [[str(number), f"{title}.", "x"] for number, title in [(7, '"Open'), *rows]]
    file = io.StringIO("".join(delimiter.join(row) + "\n" for row in written))
    layout = find_layout(file, (), None, ["id", "title", "kind"])
    file.seek(0)
    read = delimited_rows(file, layout, BadRows(FileSummary("file"), skip=False))
    assert [cells for _, cells in read] == [[cell.strip() for cell in row] for row in written]
