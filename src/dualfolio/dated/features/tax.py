"""Tax on what is taken out to spend, by brackets.

Step     Nothing: wealth and spending are before tax. The brackets are part of the use of spending, in `payouts`.
Price    None of its own. Y is compared with what the last unit leaves after tax, times U′.
Gap      No term of its own. The date's conjugate changes.
Network  It sees which bracket the rule's spending is in.
"""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from dualfolio.dated.decision import KINKED_WIDTH_BP, Foresight, Means, Tuning
from dualfolio.dated.features.base import Adviser, Feature
from dualfolio.dated.payouts import Use
from dualfolio.dated.state import ByName, DateState, Trade
from dualfolio.errors import InputError
from dualfolio.validation import checks, labels

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

MOST_BRACKETS, HIGHEST_RATE = 50, 0.95
SPREAD = 1.2
"""Later spending is uncertain, so the rule takes the mean rate between its own spending over this and times this."""


def read_brackets(tax: Any) -> list[list[float]] | None:
    """[threshold, marginal rate] for each. One number is a flat rate, and labels are thresholds."""
    if tax is None:
        return None
    is_labelled = labels.has_labels(tax) and not (labels.is_frame(tax) and tax.shape[1] == 2)
    rows = labels.entries("spending.tax", tax) if is_labelled else checks.plain(tax)
    rows = [checks.plain(row) for row in rows] if isinstance(rows, list) else [[0, rows]]
    if len(rows) > MOST_BRACKETS or not all(isinstance(row, list) and len(row) == 2 for row in rows):
        raise InputError(
            f"spending.tax must be a list of at most {MOST_BRACKETS} [threshold, marginal rate], such as "
            "[[12000,0.2],[50000,0.4]]"
        )
    brackets: list[list[float]] = []
    for index, row in enumerate(rows):
        threshold = checks.number(f"The threshold of spending.tax[{index}]", row[0], 0, 1e30)
        rate = checks.number(f"The rate of spending.tax[{index}]", row[1], 0, HIGHEST_RATE)
        if brackets and threshold <= brackets[-1][0]:
            raise InputError(f"The thresholds of spending.tax must rise, and {threshold:g} follows {brackets[-1][0]:g}")
        if brackets and rate < brackets[-1][1]:
            raise InputError(
                f"The rate of spending.tax falls from {brackets[-1][1]:g} to {rate:g} at {threshold:g}. The bound "
                "needs marginal rates that never fall."
            )
        brackets.append([threshold, rate])
    return brackets if any(rate for _, rate in brackets) else None


class Tax(Feature):
    name, has_sums_of_money = "tax", True
    wanted_width_bp = KINKED_WIDTH_BP

    def __init__(self, use: Use) -> None:
        super().__init__()
        self.use = use

    def shown(self, now: DateState, trade: Trade) -> ByName:
        """A year."""
        return {"tax": trade.spending / self.use.years - self.use.after_tax(trade.spending)}

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return TaxAdviser(problem)


class TaxAdviser(Adviser):
    tuning = Tuning(level_error=0.1, aversion_scale=0.2, adds_inputs=True, sees_scale=True)
    input_count = 1

    def money_of(self, rule: Tensor, now: DateState) -> Tensor:
        return self.problem.needs[now.row] + self.problem.use_at(now).scaled(rule) * self.problem.dt

    def kept_share(self, money: Tensor) -> Tensor:
        """Of a unit more or less."""
        use, more, less = self.problem.use, money * SPREAD, money / SPREAD
        return (use.after_tax(more) - use.after_tax(less)) * use.years / (more - less)

    def rule_at(self, rule: Tensor, now: DateState, means: Means) -> Tensor:
        """The untaxed spending that has the same marginal utility."""
        money = self.money_of(rule, now)
        amount = self.problem.use_at(now).amount(money)
        return amount * self.kept_share(money) ** (-1 / self.problem.utility.risk_aversion(amount))

    def inputs(self, now: DateState, means: Means) -> list[Tensor]:
        return [6 * (0.75 - self.kept_share(self.money_of(means.total / means.years, now)))]
