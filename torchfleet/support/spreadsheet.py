"""CSV that a spreadsheet opens without running any of it."""

import polars as pl

from torchfleet.support.storage import PathLike, replacing

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


def csv_text(table: pl.DataFrame) -> str:
    """`table` as CSV. Text that would be taken for a formula gets a leading apostrophe."""
    names = pl.Series(table.columns, dtype=pl.String).str.replace(_FORMULA, "'$1")
    guarded = table.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1"))
    return guarded.rename(dict(zip(table.columns, names, strict=True))).write_csv()


def write_csv(path: PathLike, table: pl.DataFrame) -> None:
    """Write `csv_text(table)` atomically."""
    with replacing(path) as scratch:
        scratch.write_text(csv_text(table), encoding="utf-8", newline="")
