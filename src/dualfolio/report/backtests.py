"""A back-test and a replay of history, in words and tables."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from dualfolio.report.numbers import money, number

Figures = dict[str, Any]
COSTS = {"cost_bp": "cost, bp a year", "shorting_bp": "shorting", "borrowing_bp": "borrowing"}


class HistoryTable(NamedTuple):
    title: str
    text: str
    rows: list[list[str]]
    """Under a header."""


def promise_text(found: Figures) -> str:
    """Where history has its own riskless return, only what is over cash can be compared."""
    promised, earned = found["promised_return"], found["strategies"]["policy"]["sure_return"]
    subject = "The models"
    if found.get("has_own_cash"):
        subject, promised, earned = "Over cash, the models", found["promised_over_cash"], found["earned_over_cash"]
    if earned is None:
        return f"{subject} promised a sure {promised:.2%} a year on average, and the policy was ruined."
    text = f"{subject} promised a sure {promised:.2%} a year on average, and the policy earned {earned:.2%}."
    if "earned_error" not in found:  # It wasn't always stored.
        return text
    side = "less" if earned < promised else "more"
    return f"{text} That is {1e4 * abs(promised - earned):.0f} ± {1e4 * found['earned_error']:.0f} bp {side}."


def walk_forward_table(found: Figures) -> HistoryTable:
    strategies, policy = found["strategies"], found["strategies"]["policy"]

    def with_lead(own: Figures, key: str) -> str:
        if own[key] is None:
            return "ruined"
        if own is policy or policy[key] is None:
            return f"{own[key]:.2%}"
        return f"{own[key]:.2%} ({policy[key] - own[key]:+.2%} ± {own[key + '_error']:.2%})"

    costs = {key: heading for key, heading in COSTS.items() if key in policy}
    rows = [["strategy", "growth a year", "sure return", "drawdown", "turnover a year", *costs.values()]]
    sentences = [
        promise_text(found),
        f"It ran from {found['dates'][0]} to {found['dates'][-1]}, with {found['fits']} fits.",
        "Brackets give the policy's lead, and its standard error.",
    ]
    for name, own in strategies.items():
        returns = with_lead(own, "growth"), with_lead(own, "sure_return")
        paid = (number(own[key]) for key in costs)
        rows.append([name, *returns, f"{own['drawdown']:.1%}", f"{own['turnover']:.0%}", *paid])
        if own.get("ruined"):
            sentences.append(f"The strategy {name} was ruined on {own['ruined']}, and stopped.")
        if own.get("ran_out"):
            sentences.append(f"The strategy {name} could not pay the outflow of {own['ran_out']}.")
    if short := found.get("unaffordable"):
        sentences.append(
            f"At {len(short)} fits, first on {short[0]}, the outflows ahead were unaffordable, so it held cash."
        )
    return HistoryTable("Back-test", " ".join(sentences), rows)


def sample_text(found: Figures) -> str:
    if not found["fitted_dates"]:
        return "The plan's market was not fitted to this data."
    fitted = "The plan's market was fitted to data from {} to {}".format(*found["fitted_dates"])
    if found["in_sample"]:
        return f"{fitted}, so it has seen the same history, which flatters it."
    return f"{fitted}, which is outside these years."


def cohorts_table(found: Figures) -> HistoryTable:
    cohorts, policy, spends = found["cohorts"], found["strategies"]["policy"], found["measure"] == "mean_spending"
    measure = "mean spending a year" if spends else "final wealth"
    terms = "Money is after inflation." if found["is_real"] else "No inflation was taken out."
    sentences = [
        f"The plan was replayed from {len(cohorts):,} starting dates, from {cohorts[0]} to {cohorts[-1]}.",
        f"The worst began on {policy['worst_cohort']}, and its {measure} was {money(policy['worst'])}.",
        f"Cohorts overlap: the data has room for only {found['separate_cohorts']} that share no returns.",
        sample_text(found),
        terms,
    ]
    further = {"least_spending": "leanest year", "median_final_wealth": "median left"} if spends else {}
    rows = [[measure, "median", "worst", "its cohort", *further.values(), "ran out"]]
    for name, own in found["strategies"].items():
        amounts = money(own["median"]), money(own["worst"]), own["worst_cohort"], *(money(own[key]) for key in further)
        rows.append([name, *amounts, f"{len(own['ran_out'])} of {len(cohorts)}"])
        if ruined := own.get("ruined"):
            sentences.append(f"{name} was ruined in {len(ruined)}, first in that of {ruined[0]}, and stopped there.")
    return HistoryTable("Cohorts", " ".join(sentences), rows)


def history_tables(result: dict[str, Any]) -> Iterator[HistoryTable]:
    for key, table in (("backtest", walk_forward_table), ("cohorts", cohorts_table)):
        if result.get(key):
            yield table(result[key])
