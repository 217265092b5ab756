"""A column of dates or durations as numbers."""

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.files.columns import find_column, place
from simstudy.files.dates import YEAR_FIRST, are_dates
from simstudy.files.spelling import lacks_label
from simstudy.numerics.arrays import Floats


def days(frame: pd.DataFrame, name: str) -> Floats | None:
    """Dates as days since 1970, as in R, and durations as days. None for any other column."""
    column = find_column(frame, name)
    values = frame[column]
    if pd.api.types.is_timedelta64_dtype(values):
        return (values / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if not pd.api.types.is_datetime64_any_dtype(values):
        if pd.api.types.is_numeric_dtype(values) or values.dtype == "category":
            return None
        cells = values.astype(object).map(lambda cell: str(cell).strip(), na_action="ignore")
        cells = cells.mask(lacks_label(cells))
        if not are_dates(cells.dropna().unique()[:100]):
            return None
        readable = cells.where(cells.fillna("").str.fullmatch(YEAR_FIRST))
        values = pd.to_datetime(readable, format="ISO8601", errors="coerce", utc=True)
        for row in np.flatnonzero(values.isna() & cells.notna())[:1]:
            raise InputError(
                f"{place(frame, row)}: column '{column}' holds dates, and '{cells.iloc[row]}' is "
                f"not year-month-day; write them as 2024-03-31, or use C({name}) for categories"
            )
    since = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    return (since / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
