"""Decide which columns are assets, and which are an asset's other fields. Headings suggest, and numbers decide."""

import dataclasses
import re
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dualfolio.errors import InputError, suggest
from dualfolio.reading.series.columns import Column
from dualfolio.reading.series.headings import FIELDS, PRICES, split_heading

SAMPLE = 1000
"""The latest dates, which are enough to judge a column by."""


class ColumnNote(str):
    """A note on which of an asset's columns was used. It still holds if the user chooses among the assets."""


def logs(*columns: Column) -> np.ndarray:
    """The logarithms, (columns, dates), on the dates when all are positive."""
    series = [column.series for column in columns]
    if not all(other.index.equals(series[0].index) for other in series[1:]):
        series = [part for _, part in pd.concat(series, axis=1, join="inner").items()]
    values = np.array([part.to_numpy()[-SAMPLE:] for part in series])
    return np.log(values[:, (values > 0).all(0)])


def typical(values: np.ndarray) -> float:
    return float(np.median(np.abs(values))) if len(values) else 0.0


def move(column: Column) -> float:
    return typical(np.diff(logs(column)[0]))


def is_still(column: Column) -> bool:
    """Whether it changes on fewer than half of the rows, as a count of shares or a dividend does."""
    return typical(np.diff(column.series.to_numpy())) == 0


def is_near(column: Column, price: Column) -> bool:
    own, other = logs(column, price)
    return typical(own - other) < 3 * typical(np.diff(other))


def opens(column: Column, price: Column) -> bool:
    """Whether it starts each row where the price ended the last."""
    own, other = logs(column, price)
    return len(own) > 8 and typical(own[1:] - other[:-1]) < 0.7 * min(typical(own - other), typical(np.diff(other)))


def is_fleeting(values: np.ndarray) -> bool:
    """Whether a series forgets its level within a row or two. A price doesn't, nor the gap between two assets."""
    spread = np.abs(values - np.median(values)).clip(max=np.quantile(np.abs(values - np.median(values)), 0.9))
    clipped = np.sign(values - np.median(values)) * spread
    return bool(np.diff(clipped).std() >= 0.9 * clipped.std())


def looks_like_returns(column: Column) -> bool:
    values = column.series.to_numpy()[-SAMPLE:]
    about_one = len(values) > 30 and abs(values.mean() - 1) < values.std() / 3 < 0.2
    return len(values) > 3 and bool((values < 0).mean() > 0.15 or about_one) and is_fleeting(values)


def counts_rows(column: Column) -> bool:
    """A row's number rises by one, in the file's order. So does a second spelling of the date, at its own pace."""
    steps = np.diff(column.values[np.isfinite(column.values)])
    if len(steps) < 2 or not np.median(steps):
        return False
    if not column.heading or abs(np.median(steps)) == 1:
        return bool((steps == np.median(steps)).mean() > 0.6 and (steps % 1 == 0).all())
    years = column.series.index.year.to_numpy()
    return bool((np.abs(column.series.to_numpy() - years - 0.5) <= 0.5).all())


def is_volume(column: Column, others: list[Column]) -> bool:
    """Large numbers that jump about a level: wildly, or in whole units where prices have fractions."""
    (levels,), series = logs(column), column.series
    if len(levels) < 12 or np.median(levels) < np.log(1000) or len(others) < 2:
        return False
    years = (series.index[-1] - series.index[0]) / pd.Timedelta(days=365.25) / len(series)
    move, lag = typical(np.diff(levels)), min(8, len(levels) // 3)
    whole = bool((series % 1 == 0).all()) and not all((other.series % 1 == 0).all() for other in others)
    return typical(levels[lag:] - levels[:-lag]) < 1.7 * move and move > (
        0.02 if whole else max(0.8 * years**0.5, 0.03)
    )


def is_bar(low: Column, inner: Column, high: Column, named: bool = False) -> bool:
    """Whether these are one asset's low, a price within the period, and its high."""
    bottom, middle, top = logs(low, inner, high)
    if len(middle) < (2 if named else 8) or ((bottom <= middle + 1e-9) & (middle <= top + 1e-9)).mean() < 0.95:
        return False
    narrow = 0 < np.mean(top - bottom) < 10 * np.abs(np.diff(middle)).mean()
    return named or (narrow and all(gap.std() < 1e-3 or is_fleeting(gap) for gap in (top - middle, middle - bottom)))


def follows(column: Column, price: Column) -> np.ndarray | None:
    """log(column / price), if the column is the price times something slow, such as a count of shares."""
    own, other = logs(column, price)
    slack = 0.4 if typical(own - other) > np.log(1000) else 0.05  # No two assets' prices are so far apart and so alike.
    return own - other if len(own) > 5 and typical(np.diff(own - other)) < slack * typical(np.diff(other)) else None


def best_price(columns: list[Column]) -> Column | None:
    return min((c for c in columns if c.field in PRICES), key=lambda c: PRICES.index(c.field), default=None)


def named_close(columns: list[Column]) -> Column | None:
    """The best price, if the headings name one asset's fields and the numbers agree."""
    by_field = {column.field: column for column in columns[::-1]}
    best = best_price(columns)
    if best is None or "high" not in by_field or "low" not in by_field:
        return None
    low, high = by_field["low"], by_field["high"]
    if best.field == "level":  # Low, High and Value may also name three styles of investing.
        return best if is_bar(low, best, high, named="open" in by_field or len(best.series) < 8) else None
    bottom, top = logs(low, high)
    return best if len(top) and (bottom <= top).mean() > 0.9 else None


def found_closes(columns: list[Column]) -> list[Column]:
    """The close of each set of columns that the numbers alone show to be one asset's bars."""
    ranked = sorted((c for c in columns if len(c.series) and c.series.min() > 0), key=lambda c: np.log(c.series).mean())
    closes, start = [], 0
    while start < len(ranked):
        low, near = ranked[start], ranked[start + 1 : start + 6]
        near = [c for c in near if len(pair := logs(low, c)[0]) and (logs(low, c)[1] >= pair).mean() >= 0.95]
        bars = [([c for c in near[:i] if is_bar(low, c, high)], high) for i, high in enumerate(near)]
        inner, high = max(bars, key=lambda bar: len(bar[0]), default=([], low))
        start = ranked.index(high) + 1 if inner else start + 1
        if not inner:
            continue

        def lead(column: Column, low: Column = low, high: Column = high) -> float:
            """The close is nearer to the next period's range than the open is."""
            own, bottom, top = logs(column, low, high)
            return float(np.abs(own[:-1] - (bottom + top)[1:] / 2).mean())

        close = best_price(inner) or min(inner, key=lead)
        adjusted = [
            c for c in columns if (ratio := follows(c, close)) is not None and -3 < ratio[0] < ratio[-1] - 1e-3 < 0
        ]
        closes.append(best_price(adjusted) or next(iter(adjusted), close))
    return closes


def market_values(columns: list[Column]) -> Iterator[Column]:
    """Columns that are another one times a slow, large count."""
    table = pd.concat([column.series.iloc[-SAMPLE:] for column in columns], axis=1, sort=True)
    moves = np.sign(table.diff().fillna(0).to_numpy())
    move_alike = moves.T @ moves > 0.7 * np.abs(moves).sum(0)[:, None]
    for i, j in zip(*np.nonzero(move_alike & ~np.eye(len(columns), dtype=bool)), strict=True):
        if (ratio := follows(columns[i], columns[j])) is not None and np.median(ratio) > np.log(5):
            yield columns[i]


def is_change_of(column: Column, price: Column) -> bool:
    both = pd.concat([column.series, price.series[price.series > 0].pct_change()], axis=1, sort=True).dropna()
    return len(both) > 3 and bool(both.std().min() > 0) and bool(both.corr().iloc[0, 1] > 0.9)


def price_columns(columns: list[Column], one_asset: bool) -> list[Column]:
    """Those of `columns` that hold an asset's price. They are all one ticker's, if `one_asset`."""
    if len(columns) == 1:
        return columns
    best = best_price(columns)
    if close := (best if one_asset and best and best.field != "level" else named_close(columns)):
        return [close]
    if closes := found_closes(columns):
        return [column for column in columns if column in closes]
    if (
        best
        and one_asset
        and sum(column.field in FIELDS for column in columns) > 1
        and not {"high", "low"} <= {c.field for c in columns}
    ):
        return [best]

    def is_field(column: Column) -> bool:
        if looks_like_returns(column):
            return (best is not None and column.field is not None) or any(
                is_change_of(column, c) for c in columns[:20] if c is not column
            )
        if best and column is not best and column.field in (*PRICES, "open"):
            is_close = best.field != "level" and column.field == "close"
            return is_close or any(is_near(column, c) for c in columns if c.field in PRICES and c is not column)
        if column.field == "other" and (is_still(column) or column.series.min() <= 0):
            return True
        if column.field == "other" and best:  # Beside Value, Dividend may be another fund.
            unlike = (
                not move(best) / 10 < move(column) < 3 * move(best) or typical(np.subtract(*logs(column, best))) > 4
            )
            return best.field != "level" or unlike
        return is_volume(column, columns) or (len(columns) < 6 and any(opens(column, c) for c in columns))

    kept = [column for column in columns if not is_field(column)] or columns
    sizes = set(market_values(kept))
    return [column for column in kept if column not in sizes and not (sizes and is_still(column))] or kept


def is_level(column: Column) -> bool:
    """Whether it is a price or a count, beside returns. A small level may be the riskless return, and isn't one."""
    values = column.series.to_numpy()
    return bool(values.min() >= 0 and np.median(values) >= 2 and (np.median(values) > 100 or not is_fleeting(values)))


def return_columns(columns: list[Column], one_asset: bool) -> list[Column]:
    named = [column for column in columns if column.field == "return"]
    if named and (one_asset or any(column.field in FIELDS for column in columns if column not in named)):
        return named[:1]
    moving = list(filter(looks_like_returns, columns))
    kept = [c for c in columns if c in moving or not moving or not (one_asset or is_level(c))]
    return [column for column in kept if not re.search(r"inflation|^cpi", column.heading, re.I)] or kept


def regroup(columns: list[Column]) -> dict[str | None, list[Column]]:
    """The columns of each ticker, by their second heading or by headings such as AAPL.Close.

    The rest are under None.
    """
    if not any(column.group for column in columns):
        parts = {column: split_heading(column.heading) for column in columns}
        split = [dataclasses.replace(c, group=part[0], heading=part[1]) if (part := parts[c]) else c for c in columns]
        priced = {column.group for column in split if column.field in ("adjusted", "close", "return")}
        priced |= {
            c.group
            for c in split
            if c.field == "level" and any(o.group == c.group and o.field == "other" for o in split)
        }
        bare = {column.heading for column in columns if not parts[column]}
        priced |= {column.group for column in split if column.group in bare and column.field == "other"}
        columns = [
            new
            if new.group in priced and new.group
            else dataclasses.replace(old, group=old.heading)
            if old.heading in priced
            else old
            for old, new in zip(columns, split, strict=True)
        ]
    elif not any(column.field in FIELDS for column in columns) and found_closes(
        [column for column in columns if column.heading == columns[0].heading]
    ):  # Either row of headings may name the tickers.
        columns = [dataclasses.replace(c, group=c.heading, heading=c.group or "") for c in columns]
    groups: dict[str | None, list[Column]] = defaultdict(list)
    for column in columns:
        groups[column.group].append(column)
    # Tickers keep the order of the field that most of them have.
    common = Counter(column.heading for column in columns if column.group).most_common(1)
    order = [column.group for column in columns if not column.group or column.heading == common[0][0]]
    return {group: groups[group] for group in [*order, *groups]}


def find_assets(
    columns: list[Column], file_name: str, returns: bool, field: str | None, notes: list[str]
) -> list[tuple[str, Column]]:
    """Each asset's name and column. `field` is the heading that the user chose among a ticker's several."""
    assets, used = [], defaultdict(list)
    left_out: dict[str, dict[str, None]] = defaultdict(dict)
    if field is not None and not any(field in (c.heading, (split_heading(c.heading) or "  ")[1]) for c in columns):
        raise InputError(f"market.field: there is no column {field!r}. {suggest(field, {c.heading for c in columns})}")
    for group, members in regroup(columns).items():
        filled = [c for c in members if len(c.series) > np.isinf(c.values).sum() / 4]
        counters = [c for c in filled if (not c.heading or len(filled) > 1) and counts_rows(c)]
        numeric = [column for column in filled if column not in counters and column.heading]
        kept = [column for column in numeric if column.heading == field]
        if numeric and not kept:
            kept = (return_columns if returns else price_columns)(numeric, group is not None)
            if group and kept[0].field in ("other", "open", "high", "low") and best_price(members):
                kept = []
        if group and len(kept) > 1 and len(kept[0].lines) and kept[0].lines is not members[0].lines:
            raise InputError(
                f"each ticker has several columns that could be its {'returns' if returns else 'prices'}: "
                f"{', '.join(column.heading for column in kept)}. Choose one with market.field."
            )
        alone = len(kept) == 1 and (kept[0].field in (*PRICES, "return") or len(numeric) > 3)
        for column in kept:
            name = (group if len(kept) == 1 else column.label) if group else file_name if alone else column.heading
            assets.append((name, column))
            if name != column.heading:
                used[column.heading].append(name)
        if group and not kept:
            left_out["have no prices"][group] = None
        for column in members if kept or not group else ():
            reason = (
                "count the rows" if column in counters else "be other fields" if column in numeric else "have no prices"
            )
            if column not in kept and column.heading and not (group and column not in numeric):
                left_out[reason][column.heading] = None
    for heading, names in used.items():
        whose = ", ".join(names) if len(used) > 1 or len(names) < 9 else "each asset"
        notes.append(ColumnNote(f"Used the column {heading!r} for {whose}."))
    for reason, headings in left_out.items():
        if rest := [heading for heading in headings if heading not in used]:
            notes.append(f"Left out what seem to {reason}: {', '.join(rest)}.")
    if not assets:
        raise InputError("no column holds prices")
    return assets
