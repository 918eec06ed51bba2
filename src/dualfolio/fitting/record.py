"""What is known of a fitted market's fit. It travels with the market, which knows nothing of it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dualfolio.markets import Market

if TYPE_CHECKING:  # Only a run that reads data should wait for pandas.
    from dualfolio.fitting.prices import Source


@dataclass
class Fit:
    """All but `source` is plain JSON, and is stored with a run."""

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

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "source" and value is not None}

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
