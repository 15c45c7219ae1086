"""Accounting for every row read."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from torchfleet.support.notes import warn


@dataclass
class Tally:
    """Rows read, rows dropped by reason, and values of kept rows that were set aside."""

    rows_read: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    repaired: Counter[str] = field(default_factory=Counter)

    @property
    def kept(self) -> int:
        """Rows that no rule has dropped."""
        return self.rows_read - self.dropped.total()

    def sift(self, rows: pl.DataFrame, faults: dict[str, pl.Expr]) -> pl.DataFrame:
        """The rows without any of `faults`. A dropped row counts under its first."""
        found = rows.with_columns(**faults).select(*faults)
        bad = pl.repeat(False, len(rows), eager=True)
        for reason in faults:
            new = found[reason].fill_null(False) & ~bad
            self.dropped[reason] += int(new.sum())
            bad |= new
        return rows.filter(~bad) if bad.any() else rows

    def reasons(self) -> str:
        """The dropped rows, in words."""
        counts = (+self.dropped).most_common()
        return "; ".join(f"{reason}: {count:,}" for reason, count in counts) or "it has no rows"

    def warn_if_most_dropped(self, name: str, *expected: str) -> None:
        """Warn if under half the rows are kept, leaving aside those dropped for `expected`."""
        if self.kept < (self.rows_read - sum(self.dropped[reason] for reason in expected)) / 2:
            warn(f"{name}: most rows were dropped ({self.reasons()}).")

    def summary(self, kept: str = "rows_kept") -> dict[str, Any]:
        """The counts, ready for JSON."""
        return {
            "rows_read": self.rows_read,
            kept: self.kept,
            "dropped": {reason: int(n) for reason, n in (+self.dropped).most_common()},
            "repaired": {reason: int(n) for reason, n in (+self.repaired).most_common()},
        }
