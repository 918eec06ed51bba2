"""Prices as people spell them: with currency signs, thousands separators and either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from dualfolio.errors import InputError

MISSING = re.compile(r"-{0,3}|[—–]|\.{1,3}|n\.?[ad]\.?|n/[ad]|nan|null|none|<na>|#n/a.*|#nv|#n/d")
MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0)
CURRENCY = r"(?:[A-Z]{0,2}[$¢£¤¥₠-₿]|USD|EUR|GBP|GBX|JPY|CHF|CAD|AUD|HKD|CNY|INR|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč|Fr\.)"
DECORATION = re.compile(rf"^(-?){CURRENCY}|{CURRENCY}$")
PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
GRAMMAR = {
    mark: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{other}]\d\d)*(?:[{other}]\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class Percent(float):
    """A number that its spreadsheet shows as a percentage. Its value is the fraction."""


def shows_percent(cell: Any) -> bool:
    """Whether the cell says itself that it is in percent, so that it is read as a fraction."""
    return isinstance(cell, Percent) or (isinstance(cell, str) and "%" in cell)


def as_text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def is_number(cell: Any) -> bool:
    return any(number is not None and not math.isnan(number) for number in (read_number(cell, mark) for mark in ".,"))


def bare(cell: str) -> str:
    """The cell without currency, spaces and apostrophes, and with a plain minus sign."""
    if PLAIN.fullmatch(cell):
        return cell
    text = re.sub(r"[\s'’]", "", unicodedata.normalize("NFKC", cell)).replace("−", "-")
    text = re.sub(r"^\((.+)\)$|^([\d.,]+)-$", r"-\1\2", text)
    return DECORATION.sub(r"\1", text)


def read_number(cell: Any, mark: str) -> float | None:
    """NaN for a missing value, and None for a cell that is not a number."""
    if isinstance(cell, float):
        return cell
    if mark == "." and PLAIN.fullmatch(cell):
        return float(cell)
    text = bare(cell)
    if MISSING.fullmatch(text.lower()):
        return math.nan
    digits = text.removesuffix("%")
    if not GRAMMAR[mark].fullmatch(digits):
        return None
    try:
        return float(digits.replace("," if mark == "." else ".", "").replace(",", ".")) / (1 if digits == text else 100)
    except ValueError:
        return None


def decimal_mark(cells: Iterable[tuple[int, Any]]) -> str:
    """The mark that the (line, cell) pairs show. 1.234 and 1,234 show nothing."""
    votes, unsure, unmarked = {".": 0, ",": 0}, None, False
    for line, cell in cells:
        point, comma = read_number(cell, "."), read_number(cell, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
            if sum(votes.values()) == 200:
                break
        elif point is not None and not math.isnan(point):
            unsure, unmarked = (unsure, True) if point == comma else (unsure or (line, cell), unmarked)
    # If every number has one mark and three digits after it, the returns are the same either way.
    if unsure and unmarked and not any(votes.values()):
        raise InputError(
            f"line {unsure[0]}: {unsure[1]!r} could have a decimal mark or not. Set market.decimal to point or comma."
        )
    return max(votes, key=lambda mark: votes[mark])


def whole(cell: Any) -> str:
    return as_text(cell).removesuffix(".0")
