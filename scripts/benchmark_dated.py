"""The benchmark's sections on trading on dates. Two need `pip install cvxportfolio econ-ark`."""

import itertools
import math
import tempfile
import time

import numpy as np
import pandas as pd
import torch
from measuring import WHOLE, against_import, row, seconds, spread, table

import dualfolio as df
from dualfolio.dated.dual import DualPath
from dualfolio.dated.step import DatedSimulator, execute, first_date, next_date
from dualfolio.support.noise import Noise, Stream

DATED = "constraint=simplex trading=dated utility=crra"
DEVIATIONS = np.linspace(0.18, 0.3, 10)
TEN = {
    "assets": 10,
    "factors": 3,
    "rate": 0.02,
    "excess_return": [0.0344, 0.0377, 0.0412, 0.0447, 0.0482, 0.0518, 0.0555, 0.0592, 0.063, 0.0668],
    "covariance": (np.outer(DEVIATIONS, DEVIATIONS) * (0.4 + 0.6 * np.eye(10))).round(5).tolist(),
    "drift_spread": 0.03,
    "kappa": 1,
    "rho": 0,
}
"""Ten stocks whose drifts follow three factors."""
LIFE = (
    "income=salary income.growth=0.01 income.replacement=0.68 spending=optimal spending.modal_age=88 "
    "utility.risk_aversion=5"
)
SAVER = {
    "market": df.BlackScholes(0.02, 0.06, 0.0256),
    "constraint": df.Simplex(),
    "horizon": 70,
    "x0": 0.5,
    "trading": df.Dated(1),
    "income": df.Salary(growth=0.01, retire=40, replacement=0.68),
    "spending": df.Spending(0.97, 25, 88),
}
BOOK, SHORT_FEE = {"lower": -0.3, "upper": 1.0, "net_min": 1, "net_max": 1, "gross_max": 1.6}, 0.005
"""130/30."""
REPEATS = 3


def keys(group: str, values: dict) -> str:
    return " ".join(f"{group}.{key}={str(value).replace(' ', '')}" for key, value in values.items())


def dated() -> None:
    table("Trading on dates", "problem", *WHOLE)
    dividend = {"periods_per_year": 4, "rate": 0.058, "intercept": 0.227, "slopes": 0.06, "factor_intercept": -0.155}
    dividend |= {"persistence": 0.958, "covariance": [[0.006, -0.0051], [-0.0051, 0.0049]], "start": -3.6905}
    for label, words in (
        (
            "One stock and its dividend yield, quarterly for 10 years",
            f"market=var {keys('market', dividend)} utility.risk_aversion=5 horizon=10",
        ),
        (
            "Two stocks, cost 0.5%, monthly for 6 years",
            "market=black_scholes market.covariance=[0.04,0.04] trading.cost=0.005 utility.risk_aversion=3 horizon=6",
        ),
        (
            "Ten stocks, three factors, cost 0.2%, monthly for 3 years",
            f"market=factors {keys('market', TEN)} trading.cost=0.002 utility.risk_aversion=3 horizon=3",
        ),
        (
            "The same stocks for a saver from 55 to 85, cost 0.1%, quarterly",
            f"market=factors {keys('market', TEN)} trading.cost=0.001 trading.per_year=4 {LIFE} income.retire=10 "
            "spending.age=55 horizon=30 x0=8",
        ),
    ):
        against_import(label, f"{DATED} {words}".split())


def many_stocks() -> None:
    table("Many stocks on dates", "problem", *WHOLE)
    for label, words in (
        ("50 stocks, 5 factors, monthly for 5 years", "market=factors market.assets=50 horizon=5"),
        ("30 stocks, cost 0.2%, monthly for 2 years", "market=factors market.factors=1 trading.cost=0.002 horizon=2"),
    ):
        against_import(label, f"{DATED} utility.risk_aversion=5 {words}".split())
    book = keys("constraint", {**BOOK, "lower": -0.05, "upper": 0.1})
    words = f"market=factors constraint=mandate {book} trading.cost=0.001 trading.short_fee={SHORT_FEE} horizon=1"
    label = "30 stocks, 5 factors, 130/30, cost 0.1%, monthly for a year"
    against_import(label, f"{DATED} utility.risk_aversion=4 {words}".split())
    with tempfile.TemporaryDirectory() as folder:
        synthetic_prices(100, 240).to_csv(path := f"{folder}/prices.csv")
        words = f"{DATED} utility.risk_aversion=5 market=bayesian market.path={path} trading.per_year=4 horizon=5"
        against_import("100 synthetic assets with learned drifts, quarterly for 5 years", words.split())


def synthetic_prices(assets: int, months: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    shared = np.outer(random.normal(0.006, 0.045, months), random.uniform(0.6, 1.4, assets))
    logs = shared + random.normal(0, random.uniform(0.04, 0.1, assets), (months, assets))
    dates = pd.date_range(end="2024-12-31", periods=months, freq="ME", name="date")
    return pd.DataFrame(100 * np.exp(logs.cumsum(0)), dates, [f"S{index}" for index in range(assets)])


def savers() -> None:
    table("A saver from 25 to 95, yearly", "stocks", *WHOLE)
    for count in (1, 5, 20):
        covariance = (0.0256 * (0.6 + 0.4 * np.eye(count))).tolist()
        market = keys("market", {"rate": 0.02, "drift": 0.06, "covariance": covariance})
        words = (
            f"{DATED} market=black_scholes {market} {LIFE} trading.per_year=1 income.retire=40 spending.age=25 "
            "horizon=70 x0=0.5"
        )
        against_import(str(count), words.split())


def dates() -> None:
    table("Ten times the dates", "dates", "seconds", "ratio")
    options = {"iterations": 12, "horizon": 2, "certificate": {"paths": 2048}}
    df.solve(df.KimOmberg(), df.Crra(5), df.Simplex(), trading=df.Dated(1), **options)
    few, many = (
        seconds(lambda n=n: df.solve(df.KimOmberg(), df.Crra(5), df.Simplex(), trading=df.Dated(n), **options))
        for n in (12, 120)
    )
    row("24 → 240", f"{few:.3g} → {many:.3g}", many / few)


def band() -> None:
    """Gerhold, Guasoni, Muhle-Karbe and Schachermayer's formulas give 2.48814%, and 0.582 to 0.668 at ask prices."""
    cost, market = 0.01 / 1.99, df.BlackScholes(0, 0.08, 0.16**2)
    short, long = (
        df.solve(market, df.Crra(5), df.Simplex(), horizon=T, trading=df.Dated(100, cost, 0.625), iterations=4)
        for T in (5, 10)
    )
    edges = long.weights(holdings=[0, 1]).flatten()
    table("The long run under a spread of 1%", "rate over the riskless one", "buy up to", "sell down to")
    row(
        f"{math.log(long.certainty_equivalent / short.certainty_equivalent) / 5:.5%}",
        *(edges * (1 + cost) / (1 + cost * edges)),
    )


@torch.no_grad()
def loss_against_bound(solution, decide, paths: int, seed: int) -> tuple[float, float, float]:
    """A rule's gap to the solution's dual in bp a year, its standard error, and a decision's time."""
    problem, utility, noise = solution.problem, solution.problem.utility, Noise(seed, Stream.DISPLAY)
    simulator, now, dual, elapsed = (
        DatedSimulator(problem, solution.policy, first_date(problem, paths)),
        first_date(problem, paths),
        None,
        0.0,
    )
    for _ in range(problem.steps):
        period = simulator.advance(noise.increments(1, paths, problem.noise, 1.0, antithetic=False))
        began, weights = time.perf_counter(), decide(now)
        elapsed += time.perf_counter() - began
        trade = execute(problem, now, 0 * now.wealth, problem.constraint.project(weights))
        dual = dual or DualPath(simulator, period)
        dual.advance(period._replace(trade=trade))
        now = next_date(problem, trade, period.shocks)
    price = dual.prices.log_price.exp()
    mismatch = simulator.log_ratio.exp() * (utility.conjugate(price) + now.wealth * price - utility.value(now.wealth))
    gaps = (mismatch + sum(dual.losses.values())) / solution.value_per_bp
    return float(gaps.mean()), float(gaps.std()) / paths**0.5, elapsed / (paths * problem.steps)


def multi_period(problem, periods: int, trade_aversion: float):
    """cvxportfolio's optimiser, given the true expected returns of each later period.

    One compiled problem serves all paths.
    """
    import cvxportfolio as cvx

    market, dt = problem.market, problem.dt
    universe, covariance = (
        pd.Index([*market.names, "cash"]),
        pd.DataFrame(TEN["covariance"], market.names, market.names) * dt,
    )

    def own_limits() -> list:
        if not problem.leverage:
            return [cvx.LongOnly(applies_to_cash=True)]
        return [
            cvx.NoCash(),
            cvx.LeverageLimit(BOOK["gross_max"]),
            cvx.MinWeights(BOOK["lower"]),
            cvx.MaxWeights(BOOK["upper"]),
        ]

    def decide(now):
        stamps, objectives = pd.date_range("2000-01-01", periods=now.wealth.shape[1] + periods), []
        for ahead in range(min(periods, problem.steps - int(now.date))):
            excess = market.coefficients(now.t, now.state * (1 - market.kappa * dt) ** ahead).excess[0].numpy()
            forecast = cvx.ReturnsForecast(pd.DataFrame(excess * dt, stamps[: len(excess)], market.names))
            costs = trade_aversion * cvx.TransactionCost(a=float(problem.cost[0]), b=None)
            if problem.leverage:  # Its fee is in percent a year, and compounds.
                costs += cvx.HoldingCost(
                    short_fees=100 * ((1 + SHORT_FEE * dt) ** (1 / dt) - 1), periods_per_year=round(1 / dt)
                )
            objectives.append(forecast - 1.5 * cvx.FullCovariance(covariance) - costs)
        limits = [own_limits() for _ in objectives]
        policy = cvx.MultiPeriodOptimization(objectives, limits, include_cash_return=False, solver="CLARABEL")
        policy.initialize_estimator_recursive(universe=universe, trading_calendar=stamps)
        unused = dict.fromkeys(("past_returns", "past_volumes", "current_prices"))
        chosen = [
            policy.values_in_time_recursive(
                t=stamp,
                current_weights=pd.Series([*held, 1 - sum(held)], universe),
                current_portfolio_value=1.0,
                **unused,
            )
            for stamp, held in zip(stamps, now.holdings[0].tolist(), strict=False)
        ]
        return torch.tensor(np.array(chosen)[None, :, :-1])

    return decide


def cvxportfolio() -> None:
    table("Beside cvxportfolio", "limits", "policy", "loss against our upper bound, bp a year", "ms for a decision")
    beside_cvxportfolio("Long only", df.Simplex(), df.Dated(12, 0.002))
    beside_cvxportfolio("130/30", df.Mandate(**BOOK), df.Dated(12, 0.002, short_fee=SHORT_FEE))


def beside_cvxportfolio(label: str, constraint: df.Constraint, trading: df.Dated) -> None:
    solution = df.solve(
        df.Factors(**TEN), df.Crra(3), constraint, horizon=3, trading=trading, certificate={"paths": 1024}
    )
    problem, trials = solution.problem, {}
    for choice in itertools.product((1, 2, 3, 6), (0.7, 1.0, 1.5)):
        trials[choice] = loss_against_bound(solution, multi_period(problem, *choice), 8, seed=1)[0]
    periods, aversion = min(trials, key=trials.get)
    one = [0.0, 1.0, np.zeros(3), np.full(10, 0.05)]
    alone = min(seconds(lambda: solution.weights(*one)) for _ in range(20))
    loss, error, each = loss_against_bound(solution, lambda now: solution.policy(now).weights, 64, seed=2)
    row(label, "Ours", f"{loss:.2f} ± {error:.2f}", f"{1e3 * alone:.2g} alone, {1e3 * each:.2g} in a batch of 64")
    loss, error, each = loss_against_bound(solution, multi_period(problem, periods, aversion), 64, seed=2)
    row(
        label,
        f"cvxportfolio, {periods} periods, trade aversion {aversion:g}",
        f"{loss:.2f} ± {error:.2f}",
        f"{1e3 * each:.2g}",
    )
    print(f"\nTuning, on 8 other paths: { ({choice: round(loss, 1) for choice, loss in trials.items()}) }")


def warm_start() -> None:
    table(
        "A warm start, after risk aversion goes from 4 to 5",
        "problem",
        "iterations",
        "training, times as fast",
        "whole solve, times as fast",
        "interval, bp",
    )
    with_costs = {"market": df.Factors(**TEN), "constraint": df.Simplex(), "horizon": 3, "trading": df.Dated(12, 0.002)}
    for label, problem, repeats in (
        ("The saver with one stock", SAVER, REPEATS),
        ("Ten stocks with costs", with_costs, 1),
    ):
        with tempfile.TemporaryDirectory() as folder:
            df.solve(utility=df.Crra(4), folder=folder, report=False, **problem)
            training, whole = [], []
            for _ in range(repeats):
                (cold, cold_time), (warm, warm_time) = (
                    timed_solve(utility=df.Crra(5), warm_start=start, **problem) for start in (None, folder)
                )
                training.append(cold.seconds["train"] / warm.seconds["train"])
                whole.append(cold_time / warm_time)
        iterations = " → ".join(str(run.training["iterations"]) for run in (cold, warm))
        widths = " → ".join(f"{run.certificate['width_bp']:.2f}" for run in (cold, warm))
        row(label, iterations, spread(training), spread(whole), widths)


def timed_solve(**arguments) -> tuple[df.Solution, float]:
    began = time.perf_counter()
    return df.solve(**arguments), time.perf_counter() - began


def hark() -> None:
    from HARK.ConsumptionSaving.ConsPortfolioModel import PortfolioConsumerType

    income, spending = SAVER["income"], SAVER["spending"]
    years = np.arange(71.0)
    pay, risky = income.expected_pay(years), income.works(years)[1:]
    agent = PortfolioConsumerType(
        **{
            "cycles": 1,
            "T_cycle": 70,
            "T_retire": 0,
            "CRRA": 5.0,
            "DiscFac": 0.97,
            "Rfree": [math.exp(0.02)] * 70,
            "BoroCnstArt": 0.0,
        },
        **{
            "PermGroFac": list(pay[1:] / pay[:-1]),
            "PermShkStd": list(0.1 * risky),
            "TranShkStd": [0.0] * 70,
            "TranShkCount": 1,
        },
        **{"UnempPrb": 0.0, "UnempPrbRet": 0.0, "LivPrb": list(np.exp(np.diff(spending.log_survival(years))))},
        **{
            "RiskyAvg": math.exp(0.06),
            "RiskyStd": 0.16,
            "RiskyCount": 15,
            "PermShkCount": 15,
            "aXtraMax": 100,
            "aXtraCount": 200,
        },
    )
    solution = df.solve(utility=df.Crra(5), **SAVER)  # This and the next line warm the process.
    agent.solve()
    solvers = {
        "Ours, to a certified interval of 2 bp": lambda: df.solve(utility=df.Crra(5), tolerance_bp=2, **SAVER),
        "Ours, with the defaults": lambda: df.solve(utility=df.Crra(5), **SAVER),
    }
    times = np.array([[seconds(solver) for solver in (*solvers.values(), agent.solve)] for _ in range(REPEATS)])

    def weights(t, wealth, state, income):
        return np.clip(agent.solution[round(t[0])].ShareFuncAdj(wealth / income), 0, 1)

    def spend(t, wealth, state, income):
        return agent.solution[round(t[0])].cFuncAdj(wealth / income) * income

    audit = df.audit(solution, weights, spend)
    table("Beside HARK", "solver", "seconds", "over HARK's", "loss, bp of lifetime spending")
    for column, (label, solver) in enumerate(solvers.items()):
        row(label, spread(times[:, column]), spread(times[:, column] / times[:, -1]), f"at most {solver().gap_bp:.2g}")
    row("HARK", spread(times[:, -1]), 1, "{:.2f} ({:.2f} to {:.2f})".format(audit.loss_bp, *audit.interval_bp))


SECTIONS = dated, many_stocks, dates, band, cvxportfolio, hark, warm_start, savers
