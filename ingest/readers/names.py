"""Normalises the names of columns, which users write in any case and spacing, and of separators."""

import re
import unicodedata

DELIMITER_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}
_CAMEL_CASE = re.compile(r"[a-z]\S*")


def normalise_name(name: str) -> str:
    """Return the form in which names are compared. It is the same for `User ID`, `user_id` and `userId`."""
    return re.sub(r"[\s_\-\ufeff\u200b\"'#*:]", "", unicodedata.normalize("NFKC", name).casefold())


def feature_name(column: str) -> str:
    """Derive a column's feature name: `Upload Type` becomes `upload_type`, but camel case is kept."""
    return column if _CAMEL_CASE.fullmatch(column) else "_".join(column.lower().split())


def separator_named(name: str) -> str:
    """Return the separator that a flag names, with a word such as `tab` or with the signs themselves."""
    signs = {word: sign for sign, word in DELIMITER_NAMES.items()}
    return signs.get(name) or name.replace("\\t", "\t")
