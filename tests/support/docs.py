import re

from tests.support.paths import ROOT


def examples_in(page, language=r"\w+"):
    """The fenced blocks of a page of the docs, in order."""
    text = (ROOT / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
