"""Chooses between the local engine and Spark for a run, and starts Spark only when something needs it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from atlas_spark.engines.blocks import Blocks, T
from atlas_spark.engines.local import LocalBlocks
from atlas_spark.engines.session import QUICK_START, get_session
from atlas_spark.progress import log
from atlas_spark.settings.declaration import RunSettings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from atlas_spark.engines.spark import Scratch, SparkEngine

LOCAL_ROWS = 5_000_000  # below this, a pass over Spark's blocks costs more than the arithmetic
_BATCH_ROWS = 1 << 18


@dataclass
class Runtime:
    """The Spark session and engine of one run, each created at its first use.

    `for_one_command` says that the session ends with this run, so that a small input can have a JVM tuned for a quick
    start.
    """

    settings: RunSettings
    scratch: Scratch | None = None
    session: SparkSession | None = None
    for_one_command: bool = False
    _small: bool = False

    def spark(self) -> SparkSession:
        if self.session is None:
            log_file = self.settings.log_file
            conf = {**(QUICK_START if self.for_one_command and self._small else {}), **self.settings.spark_conf}
            self.session = get_session(conf, Path(log_file) if log_file else None)
        return self.session

    @cached_property
    def engine(self) -> SparkEngine:
        spark = self.spark()
        from atlas_spark.engines.spark import SparkEngine

        return SparkEngine(spark, self.scratch, self.settings.cache)

    def scan(self, rows: Any, gather: Callable[[Iterator[pa.RecordBatch]], Iterator[T]]) -> Blocks[T]:
        """Turn the rows of an Arrow table or a Spark frame into values with `gather`, where the rows already are."""
        if isinstance(rows, pa.Table):
            self._small = True
            return LocalBlocks.of(gather(iter(rows.to_batches(_BATCH_ROWS))))
        return self.engine.scan_now(rows, gather)

    def on_spark(self, rows: int) -> bool:
        """Whether data of this many rows should be processed on Spark, given the `engine` setting."""
        return self.settings.engine == "spark" or (self.settings.engine == "auto" and rows > LOCAL_ROWS)

    def place(self, values: Blocks[T], on_spark: bool) -> Blocks[T]:
        """Move values to Spark or to this process, unless they are there already."""
        if isinstance(values, LocalBlocks):
            return self.engine.distribute(values.collect()) if on_spark else values
        return values if on_spark else LocalBlocks.of(values.collect())

    def close(self) -> None:
        """Free every cache and scratch table. The session stays."""
        if "engine" in self.__dict__:
            try:
                self.engine.close()
            except Exception:  # such as from a lost session; it must not hide the error that ended the run
                log.debug("Caches could not be freed.", exc_info=True)
