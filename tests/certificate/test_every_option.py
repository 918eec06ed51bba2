"""The certificate under random networks, in every market, with every kind of trading and every feature."""

import pytest
import torch
from options import DATED_FEATURES, GROUPS, every_setting, problem_for, random_policy

from dualfolio.certificate.estimates import BoundEstimates, fit_on_pilot
from dualfolio.certificate.sampler import paired
from dualfolio.continuous.paths import GridPolicy, PathSimulator
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.step import DatedSimulator, first_date
from dualfolio.policies.scaling import scaler_of
from dualfolio.runs.engines import engine_of
from dualfolio.support.noise import Noise, Stream

STEPS, PATHS, PLAIN_PATHS = 4, 4096, 16_384


def as_case(setting):
    market, trading, features, utility, constraint = setting
    is_quick = trading == "continuous" or len(features) == len(DATED_FEATURES)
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
    simulator = DatedSimulator(problem, policy, first_date(problem, PLAIN_PATHS), 0.0)
    periods = [simulator.advance(noise.increments(1, PLAIN_PATHS, problem.noise, 1.0)) for _ in range(STEPS)]
    last = simulator.now
    if not problem.has_spending:
        return utility(last.wealth)
    spending = problem.parts["spending"]
    years = torch.arange(STEPS + 1.0).double().view(-1, 1, 1) * problem.dt
    alive = torch.from_numpy(spending.log_survival(years.flatten().numpy())).exp().view(-1, 1, 1)
    spent_last = problem.last_payouts(last.wealth)[0].money
    taken = torch.cat([*(period.trade.spending for period in periods), spent_last]) / problem.dt
    tax, lower_rate = 0, 0
    for threshold, rate in spending.tax or ():
        tax, lower_rate = tax + (rate - lower_rate) * (taken - threshold).clamp(min=0), rate
    total = (problem.dt * spending.discount**years * alive * utility(taken - tax - spending.floor)).sum(0, keepdim=True)
    if heirs := spending.bequest_years:
        left = torch.cat(
            [*(now.wealth - now.inflow for now in (*(p.now for p in periods[1:]), last)), last.wealth - spent_last]
        )
        weights = torch.cat(
            [-(spending.discount ** years[1:]) * alive.diff(dim=0), (spending.discount**years * alive)[-1:]]
        )
        total = total + (weights * heirs * utility(spending.bequest_threshold + left / heirs)).sum(0, keepdim=True)
    return total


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
