"""Files and frames in and out: formats, columns, numbers, dates and periods. Nothing here knows of a model."""

ORDERS = ("month_first", "day_first", "year_first")
UNITS = ("excel", "epoch_s", "epoch_ms", "epoch_us", "epoch_ns", "decimal_year")
DATE_FORMS = ("auto", *ORDERS, *UNITS)
