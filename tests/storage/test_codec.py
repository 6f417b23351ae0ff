import io
import json
import re
import subprocess
import sys
import zipfile
from dataclasses import make_dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from atlas_spark import OutputError
from atlas_spark.panel.axis import Axis, Covariances
from atlas_spark.storage import codec
from atlas_spark.storage.runs import is_abandoned, new_run_id
from atlas_spark.tags import stored


def archive(document):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as file:
        file.writestr("document.json", json.dumps(document))
    return buffer.getvalue()


def test_values_come_back_whole():
    pairs = Covariances(np.array([0]), np.array([1]), np.array([np.nan], np.float32))
    axis = Axis(pa.array([7, 8]), pa.array(["7", "8"]), np.array([0, -1]), ("é",), pa.table({"a": [1.0, None]}), pairs)
    back, rest = codec.decode(
        codec.encode((axis, {"type": pa.date32(), "inf": np.float32("inf"), "none": pa.table({})}))
    )
    assert (back.ids, back.texts, back.attributes, back.group_names) == (axis.ids, axis.texts, axis.attributes, ("é",))
    assert back.covariances.values.dtype == np.float32
    assert rest == {"type": pa.date32(), "inf": np.inf, "none": pa.table({})}


def test_a_newer_format_is_refused():
    with pytest.raises(OutputError, match=r"format 3.*Upgrade"):
        codec.decode(archive({"format": 3, "value": None}))


@pytest.mark.parametrize(
    "data", [b"not a zip", archive({"format": 1, "value": {"class": "storage.codec:encode", "fields": {}}})]
)
def test_only_the_packages_dataclasses_are_built(data):
    with pytest.raises(OutputError, match="damaged"):
        codec.decode(data)


def test_a_tag_of_a_later_release_asks_for_an_upgrade():
    with pytest.raises(OutputError, match=r'"member_of_tomorrow".*Upgrade'):
        codec.decode(archive({"format": 2, "value": {"class": "member_of_tomorrow", "fields": {}}}))


def test_a_class_is_saved_by_its_tag_and_not_by_its_module():
    with zipfile.ZipFile(io.BytesIO(codec.encode(Covariances(*np.zeros((3, 0)))))) as file:
        assert json.loads(file.read("document.json"))["value"]["class"] == "covariances"


def test_a_class_needs_a_tag_of_its_own_to_be_saved():
    untagged = make_dataclass("Untagged", ["size"])
    with pytest.raises(TypeError, match="Declare it with @stored"):
        codec.encode(untagged(1))
    with pytest.raises(TypeError, match="belongs to"):
        stored("covariances")(untagged)


def test_the_codec_alone_declares_every_stored_class():
    """An executor that loads a model's states imports nothing else."""
    program = "import atlas_spark.storage.codec; from atlas_spark.tags import CLASSES; print(*CLASSES)"
    declared = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    sources = "".join(path.read_text() for path in Path(codec.__file__).parents[1].rglob("*.py"))
    assert set(declared.split()) == set(re.findall(r'@stored\("(\w+)"\)', sources))


def test_a_run_is_abandoned_once_its_process_is_gone_or_a_day_has_passed():
    started, machine, _, tail = new_run_id().split("_")
    assert not is_abandoned(new_run_id())
    assert is_abandoned(f"{started}_{machine}_{2**22 + 1}_{tail}")
    assert not is_abandoned(f"{started}_000000_{2**22 + 1}_{tail}")
    assert is_abandoned(f"20200101t000000_000000_1_{tail}")
