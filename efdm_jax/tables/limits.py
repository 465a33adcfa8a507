"""What is refused as too large, before its memory is taken. docs/your-data.md states these."""

from efdm_jax.errors import EfdmError

MOST_DIMENSIONS = 64
MOST_VALUES = 100_000_000  # rows times coordinates
MOST_BYTES_AT_ONCE = 2**30  # decompressed, of a format that cannot be read in pieces
MOST_SLOTS = 100_000
MOST_SLOTS_IN_FULL_ATTENTION = 4096


def check_dimensions(dimensions: int) -> None:
    if dimensions > MOST_DIMENSIONS:
        raise EfdmError(
            f"The points have {dimensions:,} coordinates, and the limit is {MOST_DIMENSIONS}. Name fewer with --coords."
        )


def check_rows(rows: int, dimensions: int) -> None:
    if rows > (most := MOST_VALUES // max(dimensions, 2)):
        raise EfdmError(
            f"The data has about {rows:,} rows, and with {dimensions} coordinate(s) the limit is {most:,}. "
            "Give fewer files, or cut the table to a shorter span of time or a random share of its rows."
        )


def check_bytes(source: str, size: int) -> None:
    if size > MOST_BYTES_AT_ONCE:
        raise EfdmError(
            f"{source} takes about {size / 2**30:.1f} GiB decompressed, and the limit for this format is "
            f"{MOST_BYTES_AT_ONCE / 2**30:g} GiB. Split it, or save a table as CSV or Parquet."
        )


def check_slots(slots: int, keep: float, full_attention: bool) -> None:
    most = MOST_SLOTS_IN_FULL_ATTENTION if full_attention else MOST_SLOTS
    if slots > most:
        raise EfdmError(
            f"A set of {slots:,} points is past this recipe's limit of {most:,}. Use a shorter period, thin all sets "
            f"with --keep={0.95 * keep * most / slots:.2g}, or only the largest with --config.data.slots={most}."
        )
