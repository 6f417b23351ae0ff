"""The saved model: in the `models` table, or as the folder of files that MLflow keeps.

It has three kinds of part, whose stored names are "fitted" for the `FittedModel`, "digest" for the `RecentHistory`,
and "memory" for each `BlockState`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from atlas_spark.engines.blocks import Blocks
from atlas_spark.engines.local import LocalBlocks
from atlas_spark.errors import OutputError
from atlas_spark.forecasting.recent_history import RecentHistory
from atlas_spark.sql import among
from atlas_spark.storage import codec
from atlas_spark.storage.destination import Destination, Rows, rows_of
from atlas_spark.storage.tables.building import Column, table
from atlas_spark.training.fitted import BlockState, FittedModel

MODELS = "models"
_CHUNK_BYTES = 32 << 20  # well under Spark Connect's largest message
_LOCAL_SERIES = 200_000


@dataclass(frozen=True)
class SavedModel:
    """A model as it is saved and loaded."""

    fitted: FittedModel
    recent_history: RecentHistory
    states: Blocks[BlockState]


def model_rows(saved: SavedModel) -> Rows:
    own = [chunks(name, value) for name, value in (("fitted", saved.fitted), ("digest", saved.recent_history))]
    return Rows(own[0].schema, saved.states.map(_state_row), LocalBlocks.of(own))


def published(destination: Destination, table_name: str = "forecasts", where: str = "true") -> list[str]:
    """The runs whose rows a table holds, the latest origin last."""
    frame = destination.read(table_name)
    rows = [] if frame is None else frame.where(where).select("origin", "run_id").distinct().collect()
    return [run_id for _, run_id in sorted(map(tuple, rows))]


def latest_run(destination: Destination) -> str:
    if not (runs := published(destination)):
        raise OutputError(f"{destination.name} holds no forecast. Run `atlas-spark forecast` with this --output first.")
    return runs[-1]


def load_part(destination: Destination, run_id: str, part: str) -> Any:
    """Load a run's part "fitted" or "digest" on the driver."""
    frame = destination.read(MODELS)
    rows = [] if frame is None else frame.where(f"{among('run_id', [run_id])} and {among('part', [part])}").collect()
    if not rows:
        raise OutputError(f"{destination.describe(MODELS)} lacks the model of run {run_id}. Run forecast again.")
    return joined(rows)


def load_model(destination: Destination, run_id: str) -> SavedModel:
    """Load a run's model. The states of a large one are decoded on the executors, and stay there."""
    fitted, recent_history = (load_part(destination, run_id, part) for part in ("fitted", "digest"))
    frame, runtime = destination.read(MODELS), destination.runtime
    assert frame is not None
    rows = frame.where(f"{among('run_id', [run_id])} and part = 'memory'").select("payload")
    engine, small = runtime.settings.engine, fitted.axes.shape[0] * fitted.axes.shape[1] <= _LOCAL_SERIES
    if engine == "local" or (engine == "auto" and small):
        states = sorted((codec.decode(bytes(row.payload)) for row in rows.collect()), key=lambda m: m.block)
        return SavedModel(fitted, recent_history, LocalBlocks.of(states))
    scanned = runtime.engine.scan(rows, _states)
    spread = scanned.regroup(lambda state: [(state.block, state)], lambda _, states: states[0], fitted.layout.count)
    return SavedModel(fitted, recent_history, spread.cache())


def chunks(part: str, value: object) -> pa.Table:
    """Encode a value as rows that each fit one of Spark's messages. `joined` decodes them."""
    data = codec.encode(value)
    pieces = [data[start : start + _CHUNK_BYTES] for start in range(0, len(data), _CHUNK_BYTES)]
    return _rows(part, list(range(len(pieces))), pieces)


def joined(rows: list[Any]) -> Any:
    return codec.decode(b"".join(row.payload for row in sorted(rows, key=lambda row: row.number)))


def _rows(part: str, numbers: list[int], payloads: list[bytes]) -> pa.Table:
    return table(
        Column("part", [part] * len(numbers), "What the payload holds"),
        Column("number", numbers, "A memory's block, or the place of a piece of another part"),
        Column("payload", pa.array(payloads, pa.binary()), "A zip of JSON and arrays"),
    )


def _state_row(state: BlockState) -> pa.Table:
    return _rows("memory", [state.block], [codec.encode(state)])


def _states(batches: Iterator[pa.RecordBatch]) -> Iterator[BlockState]:
    return (codec.decode(cell.as_py()) for batch in batches for cell in batch["payload"])


def write_model_files(destination: Destination, run_id: str, folder: Path) -> None:
    folder.mkdir()
    for row in rows_of(destination, MODELS, run_id).orderBy("part", "number").toLocalIterator():
        name = f"memory-{row.number:06}" if row.part == "memory" else row.part
        with (folder / f"{name}.zip").open("ab") as file:  # the other parts may come in pieces
            file.write(row.payload)


def open_model(destination: Destination) -> SavedModel:
    """Load the model from a folder that `write_model_files` wrote, or else that of the latest published origin."""
    if not ((folder := destination.folder) and (folder / "fitted.zip").is_file()):
        return load_model(destination, latest_run(destination))
    paths = [folder / "fitted.zip", folder / "digest.zip", *sorted(folder.glob("memory-*.zip"))]
    fitted, recent_history, *states = (codec.decode(path.read_bytes()) for path in paths)
    return SavedModel(fitted, recent_history, LocalBlocks.of(states))
