"""Validation at the boundary. Each function returns a clean value, or raises an error that names the key."""

import contextlib
import math
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import numpy as np

from dualfolio.errors import InputError, suggest
from dualfolio.validation import labels

MAX_ASSETS = 5_000
MAX_FACTORS = 200
MAX_GROUPS = 200
MAX_STEPS = 20_000
MAX_BATCH = 1_000_000
MAX_BATCH_NUMBERS = 200_000_000
MAX_FILE_BYTES = 500_000_000
MAX_COLUMNS = 10_000
MAX_COST_PAIRS = 90_000
"""Assets times shocks. With costs every path holds several such matrices, which comes to about 10 GB."""
LARGEST_SHARE = 1e3
LARGEST_FRACTION = 10
"""A key whose values can't pass this is a fraction, which people may give in percent."""


def number(key: str, value: Any, low: float = -1e100, high: float = 1e100) -> float:
    """A number in [low, high]. YAML leaves `-.5` and `1/252` as text, so text is parsed."""
    parsed = math.nan
    with contextlib.suppress(ValueError, ZeroDivisionError, OverflowError):
        if isinstance(value, str):
            top, slash, bottom = value.partition("/")
            parsed = float(top) / float(bottom) if slash else float(top)
        elif isinstance(value, Real) and not isinstance(value, bool):
            parsed = float(value)
    if math.isnan(parsed):
        hint = ". Write a fraction: 0.05 for 5%." if isinstance(value, str) and "%" in value else ""
        raise InputError(f"{key} must be a number, not {value!r:.60}{hint}")
    if not low <= parsed <= high:
        bound = f"at least {low:g}" if parsed < low else f"at most {high:g}"
        could_be_percent = high <= LARGEST_FRACTION and low <= parsed / 100 <= high and abs(parsed) >= 1
        hint = f". It is a fraction: for {parsed:g}%, write {parsed / 100:g}." if could_be_percent else ""
        raise InputError(f"{key} must be {bound}, not {parsed:g}{hint}")
    return parsed


def positive(key: str, value: Any, high: float = 1e100) -> float:
    parsed = number(key, value, high=high)
    if parsed <= 0:
        raise InputError(f"{key} must be positive, not {parsed:g}")
    return parsed


def integer(key: str, value: Any, low: int = 1, high: int = 2**53) -> int:
    parsed = number(key, value, low, high)
    if not parsed.is_integer():
        raise InputError(f"{key} must be a whole number, not {value!r}")
    return int(parsed)


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r:.60}")
    return value


def choice(key: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{key} has no option {value!r:.60}. {suggest(value, options)}")
    return value


def plain(value: Any) -> Any:
    """Arrays, tensors and tuples as lists."""
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, tuple) else value


def vector(
    key: str, value: Any, names: Sequence[str], low: float = -1e100, high: float = 1e100, default: float | None = None
) -> np.ndarray:
    """A number for each of `names`, by label if `value` has labels. One number stands for all of them.

    A name that the labels leave out gets the `default`, or is refused if there is none.
    """
    value = (
        labels.in_order(key, labels.entries(key, value), names, default) if labels.has_labels(value) else plain(value)
    )
    if not isinstance(value, list):
        return np.full(len(names), number(key, value, low, high))
    if len(value) != len(names):
        raise InputError(f"{key} must be one number or a list of {len(names)}, not a list of {len(value)}")
    return np.array([number(f"{key}[{i}]", plain(item), low, high) for i, item in enumerate(value)])


def is_matrix(value: Any) -> bool:
    """Whether it has rows that are themselves more than a number."""
    rows = [row for _, row in labels.rows_of(value)] if labels.has_labels(value) else plain(value)
    return isinstance(rows, list) and any(labels.has_labels(row) or isinstance(plain(row), list) for row in rows)


def matrix(key: str, value: Any, rows: Sequence[str], columns: Sequence[str]) -> np.ndarray:
    """A number for each pair of names, by label if `value` has labels."""
    if labels.is_frame(value) and labels.are_positions(list(value.index)) and list(rows) == list(columns):
        value = value if len(value) != value.shape[1] else value.sort_index().set_axis(value.columns)
    value = labels.in_order(key, labels.rows_of(value), rows) if labels.has_labels(value) else plain(value)
    value = [row if labels.has_labels(row) else plain(row) for row in value] if isinstance(value, list) else []
    if len(value) != len(rows) or not all(hasattr(row, "__len__") and len(row) == len(columns) for row in value):
        raise InputError(f"{key} must be a list of {len(rows)} rows, each a list of {len(columns)} numbers")
    return np.array([vector(f"{key}[{i}]", row, columns) for i, row in enumerate(value)])


def positive_definite(key: str, array: np.ndarray, may_be_singular: bool = False) -> np.ndarray:
    if np.abs(array - array.T).max() > 1e-9 * np.abs(array).max():
        raise InputError(f"{key} must be symmetric")
    least, most = np.linalg.eigvalsh(array)[[0, -1]]
    if least < -1e-9 * most if may_be_singular else least <= 1e-12 * abs(most):
        kind = "semidefinite" if may_be_singular else "definite"
        raise InputError(f"{key} must be positive {kind}, but its smallest eigenvalue is {least:.3g}")
    return (array + array.T) / 2


def covariance(key: str, value: Any, names: Sequence[str]) -> np.ndarray:
    """A symmetric positive definite matrix. A number or a flat list gives the variances of independent assets."""
    is_flat = not is_matrix(value) or labels.is_one_line(value)
    return positive_definite(key, np.diag(vector(key, value, names)) if is_flat else matrix(key, value, names, names))


def correlation(key: str, value: Any, names: Sequence[str]) -> np.ndarray:
    """A correlation matrix. One number holds for every pair."""
    if not is_matrix(value):
        common = number(key, value, -1, 1)
        return positive_definite(key, common + (1 - common) * np.eye(len(names)))
    array = matrix(key, value, names, names)
    if np.abs(array.diagonal() - 1).max() > 1e-9:
        raise InputError(f"{key} must have 1 on its diagonal. Its entries are fractions from -1 to 1.")
    return positive_definite(key, array)


def lookups(key: str, value: Any, known: Collection[str], what: str = "asset") -> list[str]:
    """Names of assets that exist. A ticker such as 7203 may have been read as a number."""
    value = plain(value)
    items = value if isinstance(value, list) else [value]
    found = names(key, [str(item) if type(item) is int and str(item) in known else item for item in items])
    for name in found:
        if name not in known:
            raise InputError(f"{key}: there is no {what} {name!r:.60}. {suggest(name, known)}")
    return found


def weights(key: str, value: Any, assets: Sequence[str]) -> np.ndarray:
    """Shares of wealth, from a list or by name. An asset that isn't named has none."""
    shares = vector(key, value, assets, default=0.0)
    if np.abs(shares).max() > LARGEST_SHARE:
        raise InputError(f"{key} has {np.abs(shares).max():g}. It takes shares of wealth, such as 0.6, and not money.")
    return shares


def names(key: str, value: Any) -> list[str]:
    """Distinct names. YAML reads ON as true and 0700 as a number, and the spelling is then lost."""
    value = plain(value)
    items = value if isinstance(value, list) else [value]
    for item in items:
        if not isinstance(item, str):
            raise InputError(f"{key} must hold names, not {item!r:.60}. Quote names such as 'ON' and '0700'.")
    if not items or len(set(items)) < len(items):
        raise InputError(f"{key} must hold at least one name, and no name twice")
    return items
