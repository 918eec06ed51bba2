"""Returns, the riskless return and predictors, matched period by period. Fits and back-tests are cut from it."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.reading.series.history import History


@dataclass
class Panel:
    """A row for the end of each period. The returns are those up to it, and the predictors those known by then."""

    dates: pd.DatetimeIndex
    names: list[str]
    logs: np.ndarray
    """Log returns: (rows, assets). A row that has none, such as the first of a file of prices, is NaN."""
    lengths: np.ndarray
    """The periods that each row spans."""
    periods: float
    """Periods in a year."""
    riskless: np.ndarray | None = None
    """The riskless log return over each row, if the data has it."""
    predictor_names: list[str] = dataclasses.field(default_factory=list)
    predictors: np.ndarray | None = None
    """(rows, predictors), with NaN where one is missing."""

    @classmethod
    def of(cls, history: History) -> "Panel":
        dates, logs, lengths = history.logs.index, history.logs.to_numpy(), history.lengths
        if history.first_date is not None:
            dates, lengths = dates.insert(0, history.first_date), np.append(1, lengths)
            logs = np.vstack([np.full(logs.shape[1], np.nan), logs])
        return cls(dates, list(history.logs), logs, lengths, history.periods)

    def rows(self, chosen: slice) -> "Panel":
        columns = ("dates", "logs", "lengths", "riskless", "predictors")
        return dataclasses.replace(self, **{key: x[chosen] for key in columns if (x := getattr(self, key)) is not None})

    def rows_in(self, trading_period: float) -> float:
        """Of so many years. It must hold at least one."""
        if self.periods * trading_period < 1 - 1e-9:
            raise InputError(f"trading.per_year is more than the data's {self.periods:g} rows a year")
        return self.periods * trading_period

    @property
    def has_first_prices(self) -> bool:
        """Whether the first row only marks where the first return begins."""
        return bool(np.isnan(self.logs[0]).all())

    def without_first_return(self) -> "Panel":
        return dataclasses.replace(self, logs=np.vstack([np.full_like(self.logs[:1], np.nan), self.logs[1:]]))

    def cash(self, rate: float) -> np.ndarray:
        """Its log return over each row: the data's own, or else at this `rate` a year."""
        return rate * self.lengths / self.periods if self.riskless is None else self.riskless

    def predictors_at(self, rows: Any) -> np.ndarray:
        """The last that were whole by each of the `rows`. They are NaN before the first."""
        assert self.predictors is not None
        is_whole = ~np.isnan(self.predictors).any(1)
        return self.predictors[np.maximum.accumulate(np.arange(len(is_whole)) * is_whole)[rows]]

    def history(self, over_cash: bool = False) -> History:
        logs = self.logs - self.cash(0.0)[:, None] if over_cash else self.logs
        known = ~np.isnan(logs).any(1)
        return History(pd.DataFrame(logs, self.dates, self.names)[known], self.lengths[known], self.periods, None)

    def as_json(self) -> dict[str, Any]:
        arrays = {
            key: np.where(np.isnan(x), np.array(None), x).tolist()
            for key, x in vars(self).items()
            if isinstance(x, np.ndarray)
        }
        return {**vars(self), **arrays, "dates": [date.isoformat() for date in self.dates]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Panel":
        keys = ("logs", "lengths", "riskless", "predictors")
        arrays = {key: np.array(stored[key], dtype=float) for key in keys if stored[key] is not None}
        return cls(**{**stored, **arrays, "dates": pd.DatetimeIndex(stored["dates"])})
