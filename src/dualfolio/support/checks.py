"""Validation at the boundary. Each function returns a clean value, or raises an error that names the key."""

import contextlib
import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from dualfolio.errors import InputError, suggest

MAX_ASSETS = 5_000
MAX_FACTORS = 200
MAX_GROUPS = 200
MAX_STEPS = 20_000
MAX_BATCH = 1_000_000
MAX_BATCH_NUMBERS = 200_000_000
MAX_FILE_BYTES = 500_000_000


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
        raise InputError(f"{key} must be a number, not {value!r:.60}")
    if not low <= parsed <= high:
        bound = f"at least {low:g}" if parsed < low else f"at most {high:g}"
        raise InputError(f"{key} must be {bound}, not {parsed:g}")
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


def vector(key: str, value: Any, size: int, low: float = -1e100, high: float = 1e100) -> np.ndarray:
    """`size` numbers. One number stands for all of them."""
    value = plain(value)
    if not isinstance(value, list):
        return np.full(size, number(key, value, low, high))
    if len(value) != size:
        raise InputError(f"{key} must be one number or a list of {size}, not a list of {len(value)}")
    return np.array([number(f"{key}[{i}]", item, low, high) for i, item in enumerate(value)])


def matrix(key: str, value: Any, rows: int, columns: int) -> np.ndarray:
    value = plain(value)
    value = [plain(row) for row in value] if isinstance(value, list) else []
    if len(value) != rows or any(not isinstance(row, list) or len(row) != columns for row in value):
        raise InputError(f"{key} must be a list of {rows} rows, each a list of {columns} numbers")
    return np.array([vector(f"{key}[{i}]", row, columns) for i, row in enumerate(value)])


def covariance(key: str, value: Any, size: int) -> np.ndarray:
    """A symmetric positive definite matrix. A number or a flat list gives the variances of independent assets."""
    value = plain(value)
    nested = isinstance(value, list) and any(isinstance(plain(row), list) for row in value)
    array = matrix(key, value, size, size) if nested else np.diag(vector(key, value, size))
    if np.abs(array - array.T).max() > 1e-9 * np.abs(array).max():
        raise InputError(f"{key} must be symmetric")
    eigenvalues = np.linalg.eigvalsh(array)
    if eigenvalues[0] <= 1e-12 * abs(eigenvalues[-1]):
        raise InputError(f"{key} must be positive definite, but its smallest eigenvalue is {eigenvalues[0]:.3g}")
    return (array + array.T) / 2


def lookups(key: str, value: Any, known: Collection[str], what: str = "asset") -> list[str]:
    """Names of assets that exist. A ticker such as 7203 may have been read as a number."""
    value = plain(value)
    items = value if isinstance(value, list) else [value]
    found = names(key, [str(item) if type(item) is int and str(item) in known else item for item in items])
    for name in found:
        if name not in known:
            raise InputError(f"{key}: there is no {what} {name!r:.60}. {suggest(name, known)}")
    return found


def weights(key: str, value: Any, assets: list[str]) -> np.ndarray:
    """Shares of wealth, from a list or by name. An asset that isn't named has none."""
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, Mapping):
        given = dict(zip(lookups(key, list(value), assets), value.values(), strict=True))
        value = [given.get(name, 0.0) for name in assets]
    return vector(key, value, len(assets), -1e3, 1e3)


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
