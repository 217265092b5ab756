"""A run's progress: a bar in a terminal or a notebook, and lines in a log."""

import html
import sys
import time
from types import TracebackType
from typing import Any, Self

_SECONDS_BETWEEN_LINES = 10
_SECONDS_BETWEEN_FRAMES = 0.25


class Silent:
    """A progress display that shows nothing, and the base of the others."""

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


class _Counting(Silent):
    def __init__(self, name: str) -> None:
        self._name, self._done, self._total, self._activity = name, 0, 0, ""
        self._shown = time.monotonic()

    def _text(self, activity: str) -> str:
        counts = f"{self._done:,} of {self._total:,} fits" if self._total else ""
        return f"{self._name}: {'; '.join(filter(None, [counts, activity]))}"


class Lines(_Counting):
    """A progress display for a log: a line at the start, at the end, and at intervals."""

    def start(self, *, done: int, total: int) -> None:
        self._done, self._total = done, total
        self._print("" if done < total else "nothing is missing")

    def advance(self, fits: int) -> None:
        self._done += fits
        if self._done == self._total or time.monotonic() - self._shown > _SECONDS_BETWEEN_LINES:
            self._print("")

    def say(self, activity: str) -> None:
        is_finished = 0 < self._total == self._done
        if activity and activity != self._activity and not is_finished:
            self._print(activity)
        self._activity = activity

    def _print(self, activity: str) -> None:
        print(self._text(activity), file=sys.stderr, flush=True)
        self._shown = time.monotonic()


class NotebookBar(_Counting):
    """A progress bar for a notebook, redrawn in place. It is plain HTML, and needs no widgets."""

    def __enter__(self) -> Self:
        from IPython.display import display

        self._output = display(self._frame(), raw=True, display_id=True)
        return self

    def __exit__(self, kind: type | None, *exception: Any) -> None:
        self._draw("stopped" if kind else "")

    def start(self, *, done: int, total: int) -> None:
        self._done, self._total = done, total
        self.advance(0)

    def advance(self, fits: int) -> None:
        self._done += fits
        if time.monotonic() - self._shown > _SECONDS_BETWEEN_FRAMES:
            self._draw("")

    def say(self, activity: str) -> None:
        if activity and activity != self._activity:
            self._draw(activity)

    def _draw(self, activity: str) -> None:
        self._activity, self._shown = activity, time.monotonic()
        self._output.update(self._frame(), raw=True)

    def _frame(self) -> dict[str, str]:
        text = self._text(self._activity)
        bar = f'<progress value="{self._done}" max="{max(self._total, 1)}"></progress>'
        return {"text/plain": text, "text/html": f"<div>{bar} {html.escape(text)}</div>"}


class Bar(Silent):
    """A progress bar for a terminal."""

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
            console=Console(stderr=True, force_jupyter=False),
            transient=True,
            refresh_per_second=1 / _SECONDS_BETWEEN_FRAMES,
            redirect_stdout=False,
        )
        self._task = self._display.add_task(name, total=None, activity="checking")

    def __enter__(self) -> Self:
        self._display.start()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._display.stop()

    def start(self, *, done: int, total: int) -> None:
        self._display.reset(self._task, completed=done, total=total, activity="")

    def advance(self, fits: int) -> None:
        self._display.update(self._task, advance=fits, activity="")

    def say(self, activity: str) -> None:
        if activity:
            self._display.update(self._task, activity=activity)


def progress_display(name: str, show: bool | None) -> Silent:
    """The progress display: by default a bar in a terminal or a notebook, and else nothing."""
    if show is False:
        return Silent()
    if _is_in_a_notebook():
        return NotebookBar(name)
    if sys.stderr.isatty():
        return Bar(name)
    return Lines(name) if show else Silent()


def _is_in_a_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None
