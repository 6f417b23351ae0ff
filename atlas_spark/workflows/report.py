"""`report`: the latest forecast and backtest as one page."""

from contextlib import closing

from atlas_spark.engines.runtime import Runtime
from atlas_spark.progress import ProgressLog
from atlas_spark.report.atomic_file import replacing
from atlas_spark.report.findings import gather
from atlas_spark.report.page import render_report
from atlas_spark.settings.declaration import Settings
from atlas_spark.storage.destination import Destination
from atlas_spark.workflows.context import Outcome, required


def report(settings: Settings, progress: ProgressLog, html: str = "report.html") -> Outcome:
    destination = Destination(required(settings, "output"), Runtime(settings))
    with closing(destination.runtime), replacing(html, "--html") as draft, progress.stage("Report"):
        findings = gather(destination)
        draft.write_text(render_report(findings), encoding="utf-8")
        size = draft.stat().st_size
    return Outcome({"report": f"{html} ({size / 1e6:.1f} MB)", "run": findings.run.id})
