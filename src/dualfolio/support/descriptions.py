"""A run's description, which is nested plain data, as dotted keys and as differences from another."""

from collections.abc import Iterator
from typing import Any

import numpy as np

ROUNDING = 1e-9
"""Of an array's largest number. Another processor moves a fit's last digits, and no user means a change this small."""


def brief(value: Any) -> Any:
    """One number in place of a list, or a matrix, that has no other."""
    if not (isinstance(value, list) and value):
        return value
    first = brief(value[0])
    return first if isinstance(first, int | float) and all(item == value[0] for item in value) else value


def flatten(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys, as on the command line."""
    for key, value in values.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, brief(value)


def as_numbers(value: Any) -> np.ndarray | None:
    """None unless it is an array of floats, in which null is a missing one."""
    try:
        kinds = set(map(type, np.array(value, dtype=object).ravel()))
        return np.array(value, dtype=float) if float in kinds and kinds <= {float, int, type(None)} else None
    except ValueError:
        return None


def are_close(before: np.ndarray, now: np.ndarray) -> bool:
    largest = np.abs(np.nan_to_num(before)).max()
    return before.shape == now.shape and np.allclose(now, before, 0, ROUNDING * largest, equal_nan=True)


def differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    """A phrase for each key whose value has changed by more than rounding."""
    if isinstance(before, list) and isinstance(now, dict):  # Format 2 dropped the labels of a Series.
        now = list(now.values())
    if before == now:
        return
    old, new = as_numbers(before), as_numbers(now)
    if old is not None and new is not None and are_close(old, new):
        return
    if isinstance(before, dict) and isinstance(now, dict):
        names = ["kind"] if before.get("kind") != now.get("kind") else before | now
        for name in names:
            yield from differences(before.get(name), now.get(name), f"{key}.{name}".lstrip("."))
    elif isinstance(before, list) and isinstance(now, list) and len(before) == len(now) and not is_short(before, now):
        for index, (was, item) in enumerate(zip(before, now, strict=True)):
            yield from differences(was, item, f"{key}[{index}]")
    else:
        yield f"{key} was {brief(before)!r:.60} and is now {brief(now)!r:.60}"


def is_short(*values: Any) -> bool:
    """Whether each can be shown as one number."""
    return not any(isinstance(brief(value), list) for value in values)
