"""Progress bars on stderr. The library is silent until the command line switches them on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

_display: ContextVar[Console | None] = ContextVar("display", default=None)


@contextmanager
def showing_progress(console: Console | None) -> Iterator[None]:
    """Draw bars on `console` inside this block, or none if it is None."""
    token = _display.set(console)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield `advance(amount)` for one bar. Work nested inside it draws no bar of its own."""
    console = _display.get()
    if console is None:
        yield lambda amount: None
        return
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    bar = Progress(*columns, console=console, refresh_per_second=2, redirect_stdout=False)
    with bar, showing_progress(None):
        task = bar.add_task(f"{description:<28}", total=total)
        yield lambda amount: bar.advance(task, amount)
        bar.update(task, total=1, completed=1)  # work may converge ahead of its budget
