"""Returns, the riskless return and predictors, matched period by period. Fits and back-tests are cut from it."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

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

    def history(self) -> History:
        known = ~np.isnan(self.logs).any(1)
        return History(pd.DataFrame(self.logs, self.dates, self.names)[known], self.lengths[known], self.periods, None)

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
