"""Progress reporting for a run: its stages, their durations and its warnings."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

log = logging.getLogger("atlas_spark")


class Display:
    """Shows progress as plain log lines, which suit a scheduler. A terminal has a display of its own."""

    def begin(self, stage: str) -> None:
        log.info("%s", stage)

    def update(self, stage: str, detail: str) -> None:
        log.info("%s: %s", stage, detail)

    def end(self, stage: str, seconds: float) -> None:
        log.info("%s: done in %.1f s", stage, seconds)

    def warn(self, message: str) -> None:
        log.warning("%s", message)


@dataclass(frozen=True)
class ProgressLog:
    """Records a run's warnings and the seconds spent in each stage, and passes both to a `Display`."""

    display: Display = field(default_factory=Display)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    _part: str = ""
    _warns: bool = True
    _open: list[str] = field(default_factory=list)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Announce and time the stage that runs inside the `with` block."""
        name, started = f"{name} ({self._part})" if self._part else name, time.perf_counter()
        self.display.begin(name)
        self._open.append(name)
        try:
            yield
        finally:
            self._open.pop()
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - started
        self.display.end(name, time.perf_counter() - started)

    def detail(self, text: str) -> None:
        """Show a status text for the innermost running stage, if there is one."""
        if self._open:
            self.display.update(self._open[-1], text)

    def warn(self, *messages: str) -> None:
        """Record and show each warning that has not been given before."""
        for message in messages:
            said = f"{self._part}: {message}" if self._part else message
            if self._warns and said not in self.warnings:
                self.warnings.append(said)
                self.display.warn(said)

    def of(self, part: str | None) -> "ProgressLog":
        """Return a view of this log that labels stages and warnings with `part`, a split or a backtest window."""
        return replace(self, _part=", ".join(filter(None, [self._part, part])), _open=[])

    def without_warnings(self) -> "ProgressLog":
        """Return a view of this log that reports stages but discards warnings."""
        return replace(self, _warns=False)
