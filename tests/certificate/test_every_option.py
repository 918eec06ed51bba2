"""The certificate under random networks, in every market, with every kind of trading and every feature."""

import numpy as np
import pytest
import torch
from options import DATED_FEATURES, GROUPS, every_setting, problem_for, random_policy

from dualfolio.certificate.estimates import BoundEstimates, fit_on_pilot
from dualfolio.certificate.sampler import paired
from dualfolio.continuous.paths import GridPolicy, PathSimulator
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.step import DatedSimulator, execute, first_date, next_date
from dualfolio.policies.scaling import scaler_of
from dualfolio.runs.engines import engine_of
from dualfolio.support.noise import Noise, Stream

STEPS, PATHS, PLAIN_PATHS = 4, 4096, 16_384
QUICK_MARKETS = "heston", "learning", "path_dependent", "var", "vasicek"
"""On dates, with all features at once. The slow tests have the rest."""


def as_case(setting):
    market, trading, features, utility, constraint = setting
    is_quick = trading == "continuous" or (len(features) == len(DATED_FEATURES) and market in QUICK_MARKETS)
    name = "-".join([market, trading, *features, utility, constraint])
    return pytest.param(setting, id=name, marks=[] if is_quick else [pytest.mark.slow])


def plain_utilities(problem, policy):
    """Each path's realised objective under the real measure, with no tilt and no control variates."""
    noise, utility = Noise(1, Stream.DISPLAY), problem.utility.value
    if not isinstance(problem, DatedProblem):
        simulator = PathSimulator(GridPolicy(problem, policy, STEPS), PLAIN_PATHS, tilt=False)
        for _ in range(STEPS):
            simulator.advance(noise.increments(1, PLAIN_PATHS, problem.noise, problem.horizon / STEPS))
        return utility(simulator.wealth)
    start = first_date(problem, PLAIN_PATHS)
    if not problem.has_spending:
        simulator = DatedSimulator(problem, policy, start, 0.0)
        for _ in range(STEPS):
            simulator.advance(noise.increments(1, PLAIN_PATHS, problem.noise, 1.0))
        return utility(simulator.now.wealth)
    return plain_lifetime_utilities(problem, policy, start, noise)


def plain_lifetime_utilities(problem, policy, now, noise):
    """Each person's date of death is drawn at the start, and the objective is written out as the manual has it."""
    spending, partner, total = problem.parts["spending"], problem.parts.get("partner"), 0
    years, utility = np.arange(STEPS + 1) * problem.dt, problem.utility.value
    chances = [np.exp(person.log_survival(years)) if person else 0 * years for person in (spending, partner)]
    first, second = (torch.from_numpy(noise.generator.random((PLAIN_PATHS, 1)) < own) for own in chances)

    def bequest(left, date):
        heirs = spending.bequest_years
        return heirs and spending.discount ** years[date] * heirs * utility(spending.bequest_threshold + left / heirs)

    for date in range(STEPS + 1):
        anyone, both = (first | second)[:, [date]], (first & second)[:, [date]]
        if date < STEPS:
            orders = policy(now)
            trade = execute(problem, now, orders.spending, problem.constraint.project(orders.weights), orders.premium)
        taken = trade.spending if date < STEPS else problem.last_payouts(now)[0].money
        after_tax, lower_rate = taken / problem.dt, 0
        for threshold, rate in spending.tax or ():
            after_tax, lower_rate = (
                after_tax - (rate - lower_rate) * (taken / problem.dt - threshold).clamp(min=0),
                rate,
            )
        needs = torch.where(both, 1, partner.survivor_needs).double() if partner else 1
        own = problem.dt * spending.discount ** years[date] * needs * utility(after_tax / needs - spending.floor)
        if date == STEPS:
            return total + anyone * (own + bequest(now.wealth - taken, date))
        outcomes = next_date(problem, trade, noise.increments(1, PLAIN_PATHS, problem.noise, 1.0))
        ends = anyone & ~(first | second)[:, [date + 1]]
        total, now = total + anyone * own + ends * bequest(outcomes.grown, date + 1), outcomes
        if partner:  # Those who have died keep their status, so that their numbers stay finite.
            status = (~second[:, [date + 1]] * 1).where(first[:, [date + 1]], 2)[None]
            status = status.where((first | second)[:, [date + 1]], trade.after.status)
            wealth = outcomes.wealth.gather(0, status)
            holdings = outcomes.holdings[:1] * outcomes.wealth[:1] / wealth
            now = problem.state_at(outcomes.date, wealth, outcomes.state, holdings, outcomes.own, status)


def mean_and_error(samples):
    return samples.mean(0), samples.std(0) / len(samples) ** 0.5


@pytest.mark.parametrize("setting", list(map(as_case, every_setting())))
@torch.no_grad()
def test_variates_have_mean_zero_and_the_lower_bound_is_the_policys_value(setting):
    problem = problem_for(*setting)
    policy = random_policy(problem, seed=len(str(setting)))
    sampler = engine_of(problem).sampler(problem, policy, scaler_of(problem, policy, STEPS), [STEPS])
    fit_on_pilot(sampler, sampler.simulate(noise := Noise(0, Stream.PILOT), PATHS), noise)
    paths, estimates = sampler.simulate(Noise(0, Stream.CERTIFICATE), PATHS), BoundEstimates(sampler)
    estimates.add(paths)
    estimates.check_known_means()
    assert sampler.coefficients is not None

    variates = paired(sampler.variates(paths).reshape(1, PATHS, -1))[0]
    means, errors = mean_and_error(variates)
    unseen = 3 * (variates - means).abs().amax(0) / len(variates)
    assert (means.abs() <= 5 * errors + unseen + 1e-12).all(), (means / errors).abs().max()

    plain, error = mean_and_error(paired(plain_utilities(problem, policy)).flatten())
    assert abs(estimates.mean("lower") - plain) < 4.5 * (error + estimates.means["lower"].stderr) + 1e-12
    samples = sampler.samples(paths)
    assert min(part.min() for part in (samples.bounds["gap"], *samples.gap_parts.values())) >= -1e-11


def test_no_option_is_left_out():
    settings = list(every_setting())
    for position, group in ((0, "market"), (1, "trading"), (3, "utility"), (4, "constraint")):
        assert {setting[position] for setting in settings} == set(GROUPS[group])
    assert {"costs", "income=salary", "spending=optimal", "floor", "tax", "bequest", "flows"} <= set(DATED_FEATURES)
    assert {"annuity=life", "partner=life"} <= set(DATED_FEATURES)
