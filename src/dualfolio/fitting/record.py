"""What is known of a fitted market's fit. It travels with the market, which knows nothing of it."""

import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from dualfolio.markets import Market
from dualfolio.support.parts import jsonable
from dualfolio.support.storage import locate

if TYPE_CHECKING:  # Only a run that reads data should wait for pandas.
    from dualfolio.fitting.prices import Source


Arguments = ParamSpec("Arguments")
Fitted = TypeVar("Fitted", bound=Market)


@dataclass
class Fit:
    """All but the last two fields are plain JSON, and are stored with a run."""

    rows: int
    periods: float
    """In a year."""
    choices: dict[str, Any]
    """The rate and the shrinkages, which a simulated history is fitted with too."""
    first: list[float] | None = None
    """The predictors at the start of the data."""
    regression: dict[str, Any] | None = None
    growth: dict[str, Any] | None = None
    """Each asset's, on some of the dates, for the report."""
    is_over_cash: bool | None = None
    """Whether the returns were fitted over the data's own riskless one. It is None if a stored run doesn't say."""
    source: "Source | None" = field(default=None, repr=False)
    """The data itself. Only a back-test stores it."""

    call: dict[str, Any] | None = field(default=None, repr=False)
    """The `kind` of fit and its arguments, if they are plain and its data is in files. It is for problem.yaml."""

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("source", "call") and value is not None}

    @property
    def has_prior(self) -> bool:
        """Whether the market itself allows for the errors in its drifts."""
        return "prior" in self.choices

    def attach_to(self, market: Market) -> None:
        vars(market)["_fit"] = self
        market.slips = []  # No one typed its numbers, and its notes say what is odd.
        market.rows_per_year = self.periods


def fit_of(market: Market) -> Fit | None:
    return vars(market).get("_fit")


def remembering_call(function: Callable[Arguments, Fitted]) -> Callable[Arguments, Fitted]:
    """For a function that fits a market."""

    @functools.wraps(function)
    def fit_market(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Fitted:
        market, given = function(*args, **kwargs), inspect.signature(function).bind(*args, **kwargs).arguments
        given = {key: value for key, value in given.items() if value is not None and key != "check"}
        paths = {key: path for key, path in given.items() if key.endswith("path")}
        if (fit := fit_of(market)) and all(isinstance(path, str | os.PathLike) for path in paths.values()):
            given |= {key: locate(path).absolute().as_posix() for key, path in paths.items()}
            given |= {key: str(given[key]) for key in ("start", "end") if key in given}
            fit.call = {"kind": function.__name__, **jsonable(given)}
        return market

    return fit_market
