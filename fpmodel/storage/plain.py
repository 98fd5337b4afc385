"""Labels and settings as JSON, and back with their types."""

import datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd


def to_plain(value: Any) -> Any:
    """JSON for a label or a setting. Raises TypeError for anything that would not come back."""
    if isinstance(value, pd.Timestamp | datetime.datetime | np.datetime64):
        moment = pd.Timestamp(value)
        # The text holds only the offset from UTC, which a zone changes in the summer.
        if zone := getattr(moment.tz, "key", None) or getattr(moment.tz, "zone", None):
            return {"zoned": [moment.isoformat(), zone]}
        return {"timestamp": moment.isoformat()}
    if isinstance(value, pd.Timedelta | datetime.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(value).value}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, UUID | Decimal):
        return {"uuid" if isinstance(value, UUID) else "decimal": str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "bif":
        return {"array": value.tolist()}
    if isinstance(value, pd.Interval):
        return {"interval": [to_plain(value.left), to_plain(value.right), value.closed]}
    if isinstance(value, tuple):
        return {"tuple": [to_plain(item) for item in value]}
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"{type(value).__name__} is not a plain value")


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    builders: dict[str, Any] = {
        "timestamp": pd.Timestamp,
        "zoned": lambda parts: pd.Timestamp(parts[0]).tz_convert(parts[1]),
        "timedelta": pd.Timedelta,
        "date": datetime.date.fromisoformat,
        "interval": lambda parts: pd.Interval(*parts),
        "tuple": tuple,
        "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
        "uuid": UUID,
        "decimal": Decimal,
        "bytes": bytes.fromhex,
        "array": np.array,
    }
    return builders[tag](from_plain(content))


def labels_to_plain(labels: list[Any]) -> list[Any]:
    """Labels of any other type, such as a user's own class, are saved as their text."""
    try:
        return to_plain(labels)
    except TypeError:
        return [str(label) for label in labels]


def column_to_plain(column: pd.Series) -> dict[str, Any]:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return {"values": column.tolist()}
    return {
        "codes": column.cat.codes.tolist(),
        "categories": labels_to_plain(column.cat.categories.tolist()),
        "ordered": bool(column.cat.ordered),
    }


def column_from_plain(column: dict[str, Any]) -> Any:
    if "values" in column:
        return column["values"]
    return pd.Categorical.from_codes(
        column["codes"], from_plain(column["categories"]), column["ordered"]
    )
