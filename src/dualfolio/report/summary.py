"""A result in plain words."""

import math
from typing import Any, Literal, NamedTuple

from dualfolio.problems.portfolio import Problem
from dualfolio.report.backtests import history_tables
from dualfolio.report.numbers import Clock, money, number, one_line, outward, percent
from dualfolio.support.text import aligned, printable

MOST_NAMED, MOST_SLOPES = 12, 4
"""Of the assets in a table, and of the sensitivities in a line."""
LEAST_WEIGHT = 5e-5
"""A smaller one would be printed as nothing."""
Lines = list[tuple[str, str]]
"""Labelled sentences."""
Terms = Literal["spending", "final wealth", "return"]
"""Of a sure amount. A return means little where later money comes in or goes out."""
STOPS = {
    "width": "it was narrow enough",
    "gap": "more paths could not narrow it",
    "time step": "the budget allowed no finer steps",
    "budget": "the budget was spent",
    "paths": "certificate.paths was reached",
}


class BasisPoint(NamedTuple):
    name: str
    share_of: str


BASIS_POINTS = {
    "return a year": BasisPoint("bp a year", "sure return a year"),
    "lifetime spending": BasisPoint("bp of lifetime spending", "spending, on every date of life"),
}
"""By a result's `unit`."""


def basis_point(result: dict[str, Any]) -> BasisPoint:
    return BASIS_POINTS[result.get("unit", Problem.unit)]  # Format 1 had one unit, and didn't store it.


class Holding(NamedTuple):
    name: str
    weight: float
    trade: float | None = None
    """None if it isn't worth showing."""
    asset: int | None = None
    """Its index, unless it is cash or a sum."""

    @property
    def order(self) -> str:
        if not self.trade:
            return "" if self.trade is None else "no trade"
        return f"{'buy' if self.trade > 0 else 'sell'} {money(abs(self.trade))}"


def holdings(result: dict[str, Any], problem: Problem) -> list[Holding]:
    """In a long list, the smallest are summed, unless they are traded."""
    names, weights = result["assets"], result["weights"]
    trades = (result.get("trades") or [0.0] * len(names)) if problem.shows_trades else [None] * len(names)
    rows = list(map(Holding, names, weights, trades, range(len(names))))
    if len(rows) > MOST_NAMED:
        ranked = sorted(rows, key=lambda row: -abs(row.weight))
        rows = [
            row for i, row in enumerate(ranked) if (i < MOST_NAMED and abs(row.weight) >= LEAST_WEIGHT) or row.trade
        ]
        if rest := [row for row in ranked if row not in rows]:
            rows.append(Holding(f"{len(rest)} others", sum(row.weight for row in rest), rest[0].trade))
    return [*rows, Holding("cash", 1 - sum(weights))]


def loss_text(loss: dict[str, Any], unit: str) -> str:
    """What an audited strategy or a familiar rule gives up."""
    chance = loss.get("ruin_probability")
    ruin = f"runs out of money in the investor's lifetime with a chance of {chance:.1%}" if chance else ""
    if not chance and loss.get("can_run_out"):
        ruin = "can run out of money, though it did on none of the simulated paths"
    if loss["loss_bp"] is None:
        return ruin or ("infinitely much" if "value" in loss else "too far from the optimum to measure")
    least, most = loss["interval_bp"]
    extent = f"at least {least:.2f}" if most is None else f"{least:.2f} to {most:.2f}"
    breach = "" if loss.get("within_limits", True) else ", outside the constraint"
    return f"{loss['loss_bp']:.2f} {unit} ({extent}){breach}{ruin and f', and {ruin}'}"


def first_coefficients(problem: Problem) -> tuple[float, list[float], list[float]]:
    """The rate, the drifts and the volatilities that were posed, at time 0."""
    market = problem.posed_market
    rate, excess, volatility = market.first_coefficients()
    drifts, deviations = (
        x.flatten().expand(market.assets).tolist() for x in (rate + excess, volatility.variances.sqrt())
    )
    return float(rate), drifts, deviations


def market_now(problem: Problem) -> str:
    """Many assets are given by their range."""
    market, (rate, drifts, deviations) = problem.posed_market, first_coefficients(problem)
    if market.assets > MOST_NAMED:
        stocks = [
            f"drifts are {percent(min(drifts))} to {percent(max(drifts))}, with volatilities of "
            f"{percent(min(deviations))} to {percent(max(deviations))}"
        ]
    else:
        stocks = [
            f"{one_line(name)} {percent(drift)}, with a volatility of {percent(deviation)}"
            for name, drift, deviation in zip(market.names, drifts, deviations, strict=True)
        ]
    return "; ".join([f"cash earns {percent(rate)} a year", *stocks])


def annuity_advice(result: dict[str, Any], unit: str) -> Lines:
    if (premium := result.get("annuity_premium")) is None:
        return []
    advice = (
        f"buy {money(result['annuity_pay'])} a year for life now, for {money(premium)}" if premium else "buy none now"
    )
    if never := result.get("without_annuities"):
        loss = "can't be afforded" if never["loss_bp"] is None else f"gives up {loss_text(never, unit)}"
        advice += f"; a plan that never buys any {loss}"
    return [("Annuity", advice)]


def leverage(result: dict[str, Any]) -> Lines:
    if "gross_exposure" not in result:
        return []
    gross, net = sum(map(abs, result["weights"])), sum(result["weights"])
    later = f"{percent(result['gross_exposure'])} and {percent(result['net_exposure'])}"
    trading, shorting, borrowing = (number(result[key]) for key in ("cost_bp", "shorting_bp", "borrowing_bp"))
    return [
        ("Exposure", f"gross {percent(gross)} and net {percent(net)} now, and on average {later}"),
        ("Costs", f"in bp of wealth a year: later trades {trading}, shorting {shorting} and borrowing {borrowing}"),
    ]


def for_a_survivor(problem: Problem, sure: float) -> str:
    needs = getattr(problem.posed_parts.get("partner"), "survivor_needs", None)
    return "" if needs is None else f", which falls to {money(needs * sure)} for one who is left alone"


def terms_of(result: dict[str, Any], problem: Problem) -> Terms:
    if result.get("spending") is not None:
        return "spending"
    return "final wealth" if problem.has_income else "return"


def actions(result: dict[str, Any], problem: Problem) -> Lines:
    """What to do now, apart from the weights."""
    lines = []
    if terms_of(result, problem) == "spending":
        tax = "" if result.get("tax") is None else f", after tax of {money(result['tax'])}"
        lines.append(("Spend", f"{money(result['spending'])} a year now{tax}"))
    lines += annuity_advice(result, basis_point(result).name)
    if result.get("reserve"):
        lines.append(("Reserve", f"keep at least {money(result['reserve'])} in cash, for later needs"))
    return lines


def sure_return(problem: Problem, sure: float) -> float:
    return math.log(sure / problem.first_wealth) / problem.horizon


def best_possible(result: dict[str, Any], problem: Problem) -> str:
    """The interval, in the terms that the policy's worth is given in."""
    (low, high), terms = result["interval"], terms_of(result, problem)
    ends = [problem.certainty_equivalent(end) for end in (low, result["value"] if high is None else high)]
    least, most = outward(*ends)
    if terms == "return":
        least, most = (
            f"{end}%" for end in outward(*(100 * sure_return(problem, end) for end in ends), least_decimals=3)
        )
    extent = f"at least {least}" if high is None else f"{least} to {most}"
    period = "" if terms == "final wealth" else " a year"
    return f"the best policy there is would be worth a sure {extent}{period}, with 99% confidence"


def worth(result: dict[str, Any], problem: Problem) -> Lines:
    """What following the advice is worth, and how sure that is."""
    sure, unit, end = result["certainty_equivalent"], basis_point(result).name, Clock(problem.age).text(problem.horizon)
    sentences = {
        "spending": f"as much as a sure, steady {money(sure)} a year for life{for_a_survivor(problem, sure)}",
        "final wealth": f"as much as a sure {money(sure)} at {end}",
        "return": f"a sure {sure_return(problem, sure):.3%} a year, which is {money(sure)} at {end}",
    }
    lines = [("Worth", sentences[terms_of(result, problem)])]
    lines.append(("Best", best_possible(result, problem)))
    if result["gap_bp"] is not None:
        lines.append(("Gap", f"the policy gives up at most {number(result['gap_bp'])} {unit} in this model"))
    if audit := result.get("audit"):
        lines.append(("Audit", f"your weights give up {loss_text(audit, unit)}"))
    return lines


def estimation(result: dict[str, Any]) -> Lines:
    if (cost := result.get("estimation_bp")) is None:
        return []
    return [("Data", f"errors in the fitted model cost about {number(cost)} bp a year, which the interval leaves out")]


def running_costs(result: dict[str, Any], problem: Problem) -> Lines:
    if not problem.has_costs:
        return leverage(result)
    later = (
        f"later ones turn over {result['turnover']:.1%} of wealth a year, and cost {number(result['cost_bp'])} bp of it"
    )
    return [("Trading", f"today's trades cost {money(result['first_cost'])}; {later}"), *leverage(result)]


def slopes(result: dict[str, Any]) -> Lines:
    """The largest few."""
    lines, words = [], {"drift": ("Drifts", "a point more is worth"), "limits": ("Limits", "a point looser is worth")}
    for kind, named in (result.get("sensitivities") or {}).items():
        largest = sorted(named, key=lambda name: -abs(named[name]))[:MOST_SLOPES]
        if parts := [f"{number(bp)} bp for {one_line(name)}" for name in largest if (bp := round(named[name], 2))]:
            lines.append((words[kind][0], f"{words[kind][1]} {'; '.join(parts)}"))
    return lines


def miss_bp(result: dict[str, Any]) -> float:
    """How far the exact value lies outside the interval. It is 0 if it is inside, or isn't known."""
    (low, high), exact = result["interval"], result["reference"]
    return 0.0 if exact is None else max(low - exact, 0 if high is None else exact - high, 0) / result["value_per_bp"]


def warnings_of(result: dict[str, Any]) -> list[str]:
    """The notes, after the figures that should worry a reader."""
    sentences = [f"{text.capitalize()}." for _, text in estimation(result)]
    if miss := miss_bp(result):
        sentences.append(f"A value that was found by another method lies {number(miss)} bp outside the interval.")
    return sentences + notes_of(result)


def certificate(result: dict[str, Any]) -> Lines:
    """Labelled sentences about the expected utility and its bounds."""
    (low, high), details, unit = result["interval"], result["certificate"], basis_point(result).name
    digits = 7 if not low else min(max(7, 3 - int(math.log10(abs((result["value"] - low) / low) + 1e-12))), 10)
    lines = [("Value", f"{result['value']:.{digits}g}, in expected utility")]
    if high is None:
        lines.append(("Interval", f"the optimum is at least {low:.{digits}g} (99%); this method has no upper bound"))
    else:
        interval = f"[{low:.{digits}g}, {high:.{digits}g}] holds the optimum with 99% confidence"
        lines.append(("Interval", f"{interval}; its width is {number(details['width_bp'])} {unit}"))
    if result["reference"] is not None:
        place = f"{number(miss)} {unit} OUTSIDE" if (miss := miss_bp(result)) else "inside"
        lines.append(("Exact", f"{result['reference']:.{digits}g}, {place} the interval"))
    seconds, training = result["seconds"], result["training"]
    paths = f"{details['paths']:,} fresh paths on {details['steps'][-1]} steps in {seconds['evaluate']:.1f} s"
    return [
        *lines,
        ("Training", f"{training['iterations']:,} iterations on {training['steps']} steps in {seconds['train']:.1f} s"),
        ("Checking", f"{paths}, until {STOPS[details['stopped']]}"),
    ]


def notes_of(result: dict[str, Any]) -> list[str]:
    replayed = result.get("cohorts", {}).get("notes", ())
    return [*result["notes"], *(f"In the replay: {note}" for note in replayed)]


def summary(result: dict[str, Any], problem: Problem) -> str:
    rows = [(one_line(row.name), percent(row.weight), row.order) for row in holdings(result, problem)]
    width = max(len(row[0]) for row in rows)
    lines = [
        *(line for title, text, table in history_tables(result) for line in (f"{title:9} {text}", *aligned(table))),
        "Portfolio at time 0",
        *(f"  {name:{width}}  {weight:>8}  {trade}".rstrip() for name, weight, trade in rows),
    ]
    labelled = [
        *actions(result, problem),
        *worth(result, problem),
        *estimation(result),
        *running_costs(result, problem),
    ]
    labelled += [("Market", market_now(problem)), *slopes(result), *certificate(result)]
    lines += [f"{label:9} {text}" for label, text in labelled]
    return "\n".join(lines + [printable(note) for note in notes_of(result)])
