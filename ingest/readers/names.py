"""Column names, which people write in any case and spacing."""

import re
import unicodedata

_CAMEL_CASE = re.compile(r"[a-z]\S*")


def matching_form(name: str) -> str:
    """Equal for `User ID`, `user_id` and `userId`."""
    return re.sub(r"[\s_\-\ufeff\u200b\"'#*:]", "", unicodedata.normalize("NFKC", name).casefold())


def feature_name(column: str) -> str:
    """`Upload Type` becomes `upload_type`. A name such as `authorId` was meant as it is written."""
    return column if _CAMEL_CASE.fullmatch(column) else "_".join(column.lower().split())
