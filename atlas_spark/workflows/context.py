"""What every run that writes has around it: an id, engines, a destination, and a record if it fails."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from atlas_spark.atlas.temporal.lstm import require_torch
from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import InputError, OutputError, SettingsError, SetupError
from atlas_spark.packing.inputs import InputTables
from atlas_spark.progress import ProgressLog
from atlas_spark.settings import Settings, flag
from atlas_spark.storage.destination import Destination
from atlas_spark.storage.publishing import record
from atlas_spark.storage.runs import RUNS, Run
from atlas_spark.storage.scratch import ScratchTables
from atlas_spark.workflows.tracking import check_mlflow

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Context:
    run: Run
    runtime: Runtime
    destination: Destination


def required(settings: Settings, name: str) -> str:
    if (value := getattr(settings, name)) is None:
        raise SettingsError(f"{flag(name)} is needed. Pass it, or set {name} in the file of --config.")
    return str(value)


def given_tables(settings: Settings, **frames: Any) -> InputTables:
    """Frames passed from Python take the place of the settings' paths."""
    names = "stores", "products", "store_covariances", "product_covariances"
    sales = required(settings, "sales") if frames.get("sales") is None else frames["sales"]
    return InputTables(
        sales, *(getattr(settings, name) if frames.get(name) is None else frames[name] for name in names)
    )


def check_extras(settings: Settings) -> None:
    if settings.temporal == "lstm":
        require_torch()
    if settings.mlflow_experiment:
        check_mlflow(settings)


def open_context(command: str, settings: Settings, progress: ProgressLog, runtime: Runtime | None = None) -> Context:
    run, runtime = Run(command, settings, progress), runtime or Runtime(settings, for_one_command=True)
    destination = Destination(required(settings, "output"), runtime)
    destination.check_folder()
    runtime.scratch = runtime.scratch or ScratchTables(destination, run.id)
    return Context(run, runtime, destination)


@contextmanager
def running(command: str, settings: Settings, progress: ProgressLog) -> Iterator[Context]:
    context = open_context(command, settings, progress)
    try:
        yield context
    except Exception as error:
        _record_failure(context, error)
        raise
    finally:
        try:
            context.runtime.close()
        except Exception:
            log.debug("Caches could not be freed.", exc_info=True)


def _record_failure(context: Context, error: Exception) -> None:
    """A mistake in the input joins a destination's history, but never starts one."""
    if isinstance(error, SetupError):
        return
    try:
        if (
            not isinstance(error, InputError | SettingsError | OutputError)
            or context.destination.read(RUNS) is not None
        ):
            context.destination.create_schema()
            context.destination.read(RUNS)  # someone else's table is left alone
            record(context.destination, context.run, f"{type(error).__name__}: {error}"[:10_000])
    except Exception:
        log.debug("The failure could not be recorded.", exc_info=True)
