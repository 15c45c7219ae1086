"""The largest table that is held in memory."""

MAX_TABLE_ROWS = 50_000_000  # of a table that is read whole, not in batches
MAX_UNPACKED_BYTES = 2**31  # of a workbook, or of Parquet inside an archive
