"""Arguments that carry labels, such as a Series, a DataFrame or a mapping, put into the order of known names.

pandas is recognised by its attributes, so that a run without data never imports it.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from dualfolio.errors import InputError, suggest


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and not is_frame(value)


def is_one_line(value: Any) -> bool:
    """Whether it is a DataFrame of one row or one column, which stands for a list."""
    return is_frame(value) and min(value.shape) == 1 < max(value.shape)


def has_labels(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "iloc")


def are_positions(labels: Sequence[Any]) -> bool:
    """Whether these are 0, 1, 2, … in any order, which pandas gives to rows that have no names."""
    return all(isinstance(label, Integral) for label in labels) and sorted(labels) == list(range(len(labels)))


def as_name(key: str, label: Any) -> str:
    """A ticker such as 7203 may have been read as a number. YAML reads ON as true, and that spelling is lost."""
    if isinstance(label, bool) or not isinstance(label, str | Integral):
        raise InputError(f"{key} must hold names, not {label!r:.60}. Quote names such as 'ON' and '0700'.")
    return str(label)


def entries(key: str, value: Any) -> list[tuple[Any, Any]]:
    """The labels and values of a mapping, a Series, or a DataFrame that is one row or one column."""
    if not is_frame(value):
        return list(value.items())
    if 1 not in value.shape:
        raise InputError(f"{key} must be one row or one column, not a table of {value.shape[0]} by {value.shape[1]}")
    is_column = value.shape[1] == 1 and (len(value) > 1 or isinstance(value.index[0], str))
    return list((value.iloc[:, 0] if is_column else value.iloc[0]).items())


def rows_of(value: Any) -> list[tuple[Any, Any]]:
    """The labels and rows of a DataFrame, or the labels and values of anything else that has labels."""
    return list(value.iterrows() if is_frame(value) else value.items())


def names_in(key: str, labels: Sequence[Any]) -> list[str] | None:
    """None if the labels only count."""
    return None if are_positions(labels) else [as_name(key, label) for label in labels]


def places(key: str, labels: Sequence[Any], names: Sequence[str]) -> list[int]:
    """Where in `names` each label belongs."""
    known = {name: index for index, name in enumerate(names)}
    if are_positions(labels) and len(labels) == len(names) and not all(str(label) in known for label in labels):
        return [int(label) for label in labels]
    given = [as_name(key, label) for label in labels]
    for name, count in Counter(given).items():
        if name not in known:
            raise InputError(f"{key}: there is no {name!r:.60}. {suggest(name, names)}")
        if count > 1:
            raise InputError(f"{key} names {name!r:.60} twice")
    return [known[name] for name in given]


def in_order(key: str, pairs: list[tuple[Any, Any]], names: Sequence[str], default: float | None = None) -> list[Any]:
    """A value for each of `names`, from (label, value) `pairs`. Without a `default`, none may be missing."""
    found = dict(zip(places(key, [label for label, _ in pairs], names), (value for _, value in pairs), strict=True))
    for index, name in enumerate(names):
        if index not in found and default is None:
            raise InputError(f"{key} has no value for {name!r:.60}")
    return [found.get(index, default) for index in range(len(names))]


def is_one_name(series: Any) -> bool:
    return len(series) == 1 and isinstance(series.index[0], str)


def last_axis_in_order(key: str, value: Any, names: Sequence[str], default: float | None = None) -> Any:
    """`value` with `names` along its last axis: a DataFrame's columns, or the labels of a Series or a mapping.

    Where there is only one name, a Series holds rows unless it has one name as its label, and is left as it is.
    """
    if not has_labels(value) or (is_series(value) and len(names) == 1 and not is_one_name(value)):
        return value
    columns = in_order(key, list(value.items()), names, default)
    rows = np.zeros(len(value) if is_frame(value) else ())
    try:
        return np.stack(np.broadcast_arrays(rows, *(np.asarray(x, dtype=float) for x in columns)), -1)[..., 1:]
    except (TypeError, ValueError):
        raise InputError(f"{key} must have numbers under its labels, and as many under each") from None


def with_same_rows(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with every Series and DataFrame among them in the row order of the first.

    Rows that are only counted go by position beside rows that have names.
    """
    tables = {key: value for key, value in arguments.items() if hasattr(value, "iloc")}
    first = next(iter(tables), "")
    for key, table in tables.items():
        rows = tables[first].index
        if table.index.equals(rows) or are_positions(list(rows)) != are_positions(list(table.index)):
            continue
        if not (table.index.is_unique and len(table) == len(rows) and table.index.isin(rows).all()):
            raise InputError(f"{first} and {key} must have the same labels for their rows")
        arguments = {**arguments, key: table.loc[rows]}
    return arguments
