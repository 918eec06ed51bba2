"""The familiar rules that suit a problem on dates, so that the report can say what each gives up."""

import numpy as np
import torch
from torch import Tensor

from dualfolio.dated.advice.strategies import DatedStrategy, SpendingRule
from dualfolio.dated.features.base import WeightRule
from dualfolio.dated.policy import DatedSmpPolicy
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState
from dualfolio.dated.step import DatedSimulator, first_date, gross_returns, grow
from dualfolio.policies.fixed_weights import FIXED, MYOPIC, best_fixed_weights
from dualfolio.policies.outlook import Outlook
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import as_tensor, summed

PATHS = 512
"""On which the best fixed weights are found."""
GLIDE = {-25: 0.9, 0: 0.5, 7: 0.3}
"""The share in stocks, by the years past the target date. It is level beyond them."""
USUAL_RETIREMENT, SAFE_RATE = 65, 0.04


def saver_rules(problem: DatedProblem, typical: Tensor) -> dict[str, WeightRule]:
    """The stocks' part is shared among them as the policy's `typical` long positions are."""
    longs = typical.relu()
    mix = longs / longs.sum() if longs.sum() > 1e-6 else torch.ones_like(longs) / problem.market.assets
    rules: dict[str, WeightRule] = {"60/40": lambda *_: 0.6 * mix}
    if (age := problem.age) is not None:
        rules["(100 − age)% in stocks"] = lambda now, _: (1 - (age + now.t) / 100).clamp(0, 1) * mix
    if (target := target_date(problem)) is not None:
        rules["A target-date glide path"] = lambda now, _: glide(float(now.t) - target) * mix
    return {**rules, "No stocks": lambda *_: 0 * mix}


def years_of_work(problem: DatedProblem) -> float:
    return max(feature.years_of_work for feature in problem.features)


def target_date(problem: DatedProblem) -> float | None:
    """In years from now: the end of work, or else a usual age for that, or else the horizon of one who only saves."""
    if not problem.has_spending:
        return problem.horizon
    return years_of_work(problem) or (None if problem.age is None else USUAL_RETIREMENT - problem.age)


def glide(years_past_target: float) -> float:
    return float(np.interp(years_past_target, list(GLIDE), list(GLIDE.values())))


def spending_rules(problem: DatedProblem) -> dict[str, SpendingRule]:
    """For someone who no longer works. Each spends any pension, and takes the rest from savings, before tax."""
    household, lives = problem.household, problem.setting.lives
    dates_left = household.table(household.tail_sums(lives, problem.log_survival, 1.0).clip(min=1))

    def pension(now: DateState) -> Tensor:
        return summed((feature.steady_income(now) for feature in problem.features), like=now.wealth)

    def four_percent(now: DateState) -> Tensor:
        return (pension(now) + SAFE_RATE * problem.x0 * problem.dt).minimum(problem.spendable(now))

    def over_life_expectancy(now: DateState) -> Tensor:
        return pension(now).minimum(problem.spendable(now)).lerp(problem.spendable(now), 1 / dates_left[now.row])

    return {
        "Spending 4% of the first wealth a year": four_percent,
        "Spending wealth over the remaining life expectancy": over_life_expectancy,
    }


def timing_rules(policy: DatedSmpPolicy, typical: Tensor) -> dict[str, WeightRule]:
    """For a market with factors, where wealth is only ever reinvested."""
    problem, noise = policy.problem, Noise(0, Stream.PILOT)
    simulator, by_date = DatedSimulator(problem, policy, first_date(problem, PATHS)), []
    for _ in range(problem.steps):
        period = simulator.advance(noise.increments(1, PATHS, problem.noise, 1.0))
        by_date.append(torch.broadcast_tensors(*gross_returns(problem, period.now.market, period.shocks)))
    cash, returns = (torch.cat(column) for column in zip(*by_date, strict=True))

    def final_wealth(weights: Tensor) -> Tensor:
        _, growth = grow(1.0, weights, cash[..., :1], returns)
        return problem.x0 * growth.log().sum(0, keepdim=True).exp()

    fixed = best_fixed_weights(problem, policy.scaler, typical, final_wealth, simulator.log_ratio)
    return {MYOPIC: lambda now, _: policy.myopic_weights(now), FIXED: lambda *_: fixed}


@torch.no_grad()
def dated_rules(policy: DatedSmpPolicy, outlook: Outlook) -> dict[str, DatedStrategy]:
    """A rule for the weights spends and buys annuities as the policy does, and is cut down to keep any reserve."""
    problem, typical = policy.problem, as_tensor(outlook.weights.mean(0))[None, None]
    rules = {label: rule for adviser in policy.advisers for label, rule in adviser.familiar_rules().items()}
    if problem.is_for_savers:
        rules |= saver_rules(problem, typical)
    if problem.market.factors and not problem.features:
        rules |= timing_rules(policy, typical)
    strategies = {label: DatedStrategy(policy, rule) for label, rule in rules.items()}
    if problem.has_spending and not years_of_work(problem):
        for label, spending in spending_rules(problem).items():
            strategies[label] = DatedStrategy(policy, None, spending, keeps_reserve=False, buys_annuities=False)
    return strategies
