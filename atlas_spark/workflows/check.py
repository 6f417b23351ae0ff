"""`check`: say what was understood, and fit nothing."""

from contextlib import closing

from atlas_spark.engines.runtime import Runtime
from atlas_spark.forecasting.guards import guard_input
from atlas_spark.forecasting.plans import read_plan
from atlas_spark.packing.pack import pack
from atlas_spark.progress import ProgressLog
from atlas_spark.settings import Settings
from atlas_spark.workflows.context import given_tables, open_context
from atlas_spark.workflows.outcome import Outcome


def check(settings: Settings, progress: ProgressLog) -> Outcome:
    # An output is not needed, but it gives scratch tables a place where Spark refuses to cache.
    runtime = open_context("check", settings, progress).runtime if settings.output else Runtime(settings)
    with closing(runtime):
        packed = pack(given_tables(settings), settings, runtime, progress)
        facts = {"sales": packed.source, **packed.understood}
        if settings.future:
            facts["planned rows"] = f"{read_plan(settings.future, packed.axes, settings, runtime, progress)[1]:,}"
        guard_input(packed.axes.calendar, packed.stats, settings.as_of, settings, progress)
        return Outcome(facts)
