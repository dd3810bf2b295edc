"""A reader who searches the source for a class's name finds one class."""

import re
from collections import defaultdict

from tests.support.paths import ROOT


def test_no_two_classes_share_a_name():
    files_by_name = defaultdict(list)
    packages = [init.parent for init in ROOT.glob("*/__init__.py") if init.parent.name != "tests"]
    for file in (file for package in packages for file in package.rglob("*.py")):
        for name in re.findall(r"^class (\w+)", file.read_text(), re.MULTILINE):
            files_by_name[name].append(str(file.relative_to(ROOT)))
    assert "RankReply" in files_by_name
    assert {name: files for name, files in files_by_name.items() if len(files) > 1} == {}
