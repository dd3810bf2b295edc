"""Normalises the names of columns, which users write in any case and spacing, and of separators."""

import re
import unicodedata

DELIMITER_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}


def normalise_name(name: str) -> str:
    """Return the form in which names are compared. It is the same for `User ID`, `user_id` and `userId`."""
    return re.sub(r"[\s_\-\ufeff\u200b\"'#*:]", "", unicodedata.normalize("NFKC", name).casefold())


def separator_named(name: str) -> str:
    """Return the separator that a flag names, with a word such as `tab` or with the signs themselves."""
    signs = {word: sign for sign, word in DELIMITER_NAMES.items()}
    return signs.get(name) or name.replace("\\t", "\t")
