"""`check`: say what was understood, and fit nothing."""

from contextlib import closing

from atlas_spark.engines.runtime import Runtime
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.declaration import Settings
from atlas_spark.storage.runs import Run
from atlas_spark.workflows.context import Outcome, input_tables, open_context
from atlas_spark.workflows.forecast import plan_for, read_sales


def check(settings: Settings, progress: ProgressLog) -> Outcome:
    # An output is not needed, but it gives scratch tables a place where Spark refuses to cache.
    runtime = open_context("check", settings, progress).runtime if settings.output else Runtime(settings)
    with closing(runtime):
        run = Run("check", settings, progress)
        packed = read_sales(run, input_tables(settings), runtime)
        facts = {"sales": packed.source, **packed.understood}
        if plan := packed.plan or plan_for(settings.future, packed.axes, run.settings, runtime, progress):
            facts["planned rows"] = f"{plan.survey.rows:,}"
        return Outcome(facts)
