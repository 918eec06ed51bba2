"""The names of a market's assets and factors, as given or as its arguments' labels give them."""

from typing import Any

from dualfolio.errors import InputError
from dualfolio.validation import checks, labels


def numbered(word: str, count: int) -> list[str]:
    return [f"{word} {i + 1}" for i in range(count)]


def stock_names(assets: Any) -> list[str]:
    count = checks.integer("market.assets", assets, high=checks.MAX_ASSETS)
    return ["stock"] if count == 1 else numbered("stock", count)


def choose_names(key: str, given: Any, plain: list[str], *labelled: list[str] | None) -> list[str]:
    """The names that were `given`, else the first of the `labelled` arguments' own, else the `plain` ones."""
    if given is None:
        given = next((found for found in labelled if found), plain)
        given = plain if sorted(given) == sorted(plain) else given
    if len(names := checks.names(key, given)) != len(plain):
        raise InputError(f"{key}, or the labels that stand for it, must be {len(plain)} names, not {len(names)}")
    return names


def labels_of(value: Any) -> list[str] | None:
    """The names that an argument with a number or a row for each asset gives to them, if it has any."""
    if not labels.has_labels(value):
        return None
    is_one_row = labels.is_frame(value) and len(value) == 1 and not isinstance(value.index[0], str)
    return labels.names_in("market", list(value) if is_one_row else [label for label, _ in labels.rows_of(value)])


def columns_of(value: Any) -> list[str] | None:
    """The names of a DataFrame's columns, if it has any."""
    return labels.names_in("market", list(value)) if labels.is_frame(value) else None


def asset_names(assets: Any, names: Any, *per_asset: Any) -> list[str]:
    """For a market of so many `assets`. Without `names`, the labels of the `per_asset` arguments name them."""
    return choose_names("market.names", names, stock_names(assets), *map(labels_of, per_asset))


def count_of(*values: Any) -> int:
    """The length of the first that has one, or else 1."""
    for value in values:
        if labels.has_labels(value):
            return max(value.shape) if labels.is_frame(value) else len(value)
        if isinstance(value := checks.plain(value), list):
            return len(value)
    return 1
