"""Tell the user what a running law meets, such as having to fall back to a simpler law.

An ODE solver also tries states that the plant never visits, and a report there means nothing.
So the law only reports, and whoever runs it decides which reports count. The user hears of the
first report of each *kind*, so that one trouble never hides another.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..notices import warn_user

#: Maps each kind of report to its first message.
Reports = dict[str, str]

_reports: ContextVar[Reports | None] = ContextVar("reports", default=None)


@contextmanager
def collected() -> Iterator[Reports]:
    """Keep this block's first report of each kind, and show none."""
    reports: Reports = {}
    token = _reports.set(reports)
    try:
        yield reports
    finally:
        _reports.reset(token)


class Reporter:
    """Passes reports to whoever collects them. If nobody does, it warns once of each kind."""

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def report(self, message: str, *, kind: str = "fallback", caveat: str = "") -> None:
        """The caveat is added only if this reporter is the one to warn."""
        reports = _reports.get()
        if reports is not None:
            reports.setdefault(kind, message)
        elif kind not in self._warned:
            self._warned.add(kind)
            warn_user(message + caveat)

    def pass_on(self, reports: Reports, caveat: str = "") -> None:
        """Report what was collected, now that it is known to count."""
        for kind, message in reports.items():
            self.report(message, kind=kind, caveat=caveat)
