"""What a user should know about a fitted market, in the problem that it has met."""

from dualfolio.fitting.record import Fit, fit_of
from dualfolio.problems.portfolio import Problem

LARGE_ESTIMATION_BP = 25
"""A year. From here on, a market that allows for its errors is worth the trouble."""


def inflation_note(fit: Fit) -> str:
    rate = f"market.rate={fit.choices['rate']:g}"
    if fit.is_over_cash:
        return (
            f"Returns were fitted over the riskless one, so they are real if {rate} is a rate after inflation, and "
            "nominal if not. All sums of money are in the same terms."
        )
    return (
        "The fitted returns are nominal, unless your file was deflated. Spending and all other sums are then nominal "
        "too, and a steady one buys less each year. For real terms, set market.rate_column, and a real market.rate."
    )


def fit_notes(problem: Problem, estimation_bp: float | None) -> list[str]:
    if not (fit := fit_of(problem.posed_market)):
        return []
    notes = [inflation_note(fit)] if problem.unit != Problem.unit or problem.has_sums_of_money else []
    if estimation_bp is not None and estimation_bp >= LARGE_ESTIMATION_BP:
        notes.append(
            "This fit takes the data's noise for truth, and promises more than it will earn. market=bayesian takes the "
            "same prices, and allows for the errors in their drifts."
        )
    return notes
