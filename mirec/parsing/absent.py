"""The words that stand for a missing value, id or user, in files and in requests alike."""

from mirec.parsing.numbers import NULL_TEXTS

# How databases and spreadsheets write an empty cell. These match in this case only: Nat is a name.
EMPTY = NULL_TEXTS | {"#N/A", "<NA>", "NaN", "nan", "NaT"}
# These mean a missing value in a column of numbers, but can be real text elsewhere: NA is also Namibia.
PLACEHOLDERS = frozenset(
    {"na", "n/a", "n.a.", "none", "nil", "null", "nan", "-", "--", "–", "—", "?", ".", "inf", "-inf"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?"}
)
_NO_ID = PLACEHOLDERS | {"undefined", "(none)", "(not set)", "(null)", "<null>", "<nil>", "<na>", "#n/a"}
# What trackers write for a visitor who is not logged in. The UUID is a phone's id when tracking is refused.
_NO_USER = _NO_ID | {"anonymous", "guest", "unknown", "-1", "-1.0", "00000000-0000-0000-0000-000000000000"}


def is_no_id(text: str) -> bool:
    """Return whether `text` stands for the absence of an id, as "null" and "undefined" do."""
    return text in EMPTY or text.lower() in _NO_ID


def is_no_user(text: str) -> bool:
    """Return whether `text` is no id, or one that all unknown visitors share, such as "guest" or "-1"."""
    return text in EMPTY or text.lower() in _NO_USER
