import io
import json
import zipfile

import numpy as np
import pyarrow as pa
import pytest

from atlas_spark import OutputError
from atlas_spark.panel.axis import Axis, Covariances
from atlas_spark.storage import codec
from atlas_spark.storage.runs import is_abandoned, new_run_id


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


def test_a_run_is_abandoned_once_its_process_is_gone_or_a_day_has_passed():
    started, machine, _, tail = new_run_id().split("_")
    assert not is_abandoned(new_run_id())
    assert is_abandoned(f"{started}_{machine}_{2**22 + 1}_{tail}")
    assert not is_abandoned(f"{started}_000000_{2**22 + 1}_{tail}")
    assert is_abandoned(f"20200101t000000_000000_1_{tail}")
