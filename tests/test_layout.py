"""A name leads to one place. The order of imports is held by the contracts in pyproject.toml."""

import re
from collections import Counter
from pathlib import Path

import atlas_spark
from atlas_spark.ensemble.members import MEMBERS

FILES = [path for path in Path(atlas_spark.__file__).parent.rglob("*.py") if path.name != "__init__.py"]


def repeated(names):
    counts = Counter(names)
    assert len(counts) > 10
    return [name for name, count in counts.items() if count > 1]


def test_no_two_files_share_a_name():
    assert repeated(path.name for path in FILES) == []


def test_no_two_members_of_the_ensemble_share_a_name():
    assert repeated(member.name for member in MEMBERS) == []


def test_no_two_classes_share_a_name():
    assert repeated(name for path in FILES for name in re.findall(r"^class (\w+)", path.read_text(), re.M)) == []
