"""A run's progress, on standard error."""

import sys
import time
from types import TracebackType
from typing import Any, Self

_SECONDS_BETWEEN_LINES = 10
_STARTING = "compiling the estimators, if this is their first use"


class Silent:
    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        pass

    def start(self, *, done: int, total: int) -> None:
        pass

    def advance(self, fits: int) -> None:
        pass

    def say(self, activity: str) -> None:
        pass


class Lines(Silent):
    """For a log file: a line at the start and the end, and now and then in between."""

    def __init__(self, name: str) -> None:
        self._name, self._done, self._total, self._activity = name, 0, 0, ""
        self._printed = time.monotonic()

    def start(self, *, done: int, total: int) -> None:
        self._done, self._total = done, total
        self._print(_STARTING if done < total else "nothing is missing")

    def advance(self, fits: int) -> None:
        self._done += fits
        if self._done == self._total or time.monotonic() - self._printed > _SECONDS_BETWEEN_LINES:
            self._print("")

    def say(self, activity: str) -> None:
        if activity and activity != self._activity and self._done < self._total:
            self._print(activity)
        self._activity = activity

    def _print(self, activity: str) -> None:
        counts = f"{self._name}: {self._done:,} of {self._total:,} fits"
        print(f"{counts}; {activity}" if activity else counts, file=sys.stderr, flush=True)
        self._printed = time.monotonic()


class Bar(Silent):
    def __init__(self, name: str) -> None:
        from rich import progress
        from rich.console import Console

        self._display = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=None),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(compact=True),
            progress.TextColumn("{task.fields[activity]}", style="dim", markup=False),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self._task = self._display.add_task(name, total=None, activity="checking")

    def __enter__(self) -> Self:
        self._display.start()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._display.stop()

    def start(self, *, done: int, total: int) -> None:
        self._display.update(self._task, completed=done, total=total, activity=_STARTING)

    def advance(self, fits: int) -> None:
        self._display.update(self._task, advance=fits, activity="")

    def say(self, activity: str) -> None:
        if activity:
            self._display.update(self._task, activity=activity)


def progress_display(name: str, show: bool | None) -> Silent:
    """By default a bar in a terminal or a notebook, and nothing elsewhere."""
    if show is False:
        return Silent()
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        return Bar(name)
    return Lines(name) if show else Silent()
