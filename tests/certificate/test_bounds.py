import pytest
import torch
from helpers import binding_market, certified, problem, tensor

import dualfolio as df
from dualfolio.certificate.bounds import fit_on_pilot
from dualfolio.certificate.sampler import RunningMean
from dualfolio.continuous.sampler import ContinuousSampler
from dualfolio.policies.base import Policy, RawControls
from dualfolio.policies.myopic import Myopic
from dualfolio.policies.scaling import scaler_of
from dualfolio.problems.settings import Sampling, Settings
from dualfolio.references import exact_value
from dualfolio.runs.engines import build_method
from dualfolio.support.noise import Noise, Stream

FEW = Sampling(paths=2048, steps=16)


@pytest.mark.parametrize("recipe", ["paper", {"myopic_start": False}])
@pytest.mark.parametrize(
    "posed",
    [
        problem(df.Heston(), constraint=df.Box(0.2, 0.8)),
        problem(binding_market(), df.Crra(3), df.Simplex()),
        problem(binding_market(), df.NonHara(), df.LongOnly(), horizon=0.3),
    ],
)
def test_weak_duality_for_random_networks(posed, recipe):
    method = build_method(posed, Settings.read({"recipe": recipe, "steps": 4})).eval()
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in method.parameters():
            parameter += 0.1 * torch.randn(parameter.shape, generator=generator)
        sampler = ContinuousSampler(posed, method.policy, None, [8])
        sampler.fit(terminal := sampler.simulate(noise := Noise(0, Stream.PILOT), 512), noise)
    assert sampler.bounds(terminal)["gap"].min() >= -1e-12
    bounds = certified(posed, method.policy, 4, sampling=FEW)
    assert bounds.interval[0] < exact_value(posed) < bounds.interval[1]
    assert bounds.gap_bp > 1


def test_weights_outside_the_constraint_are_projected_and_their_loss_is_the_gap():
    posed = problem(df.BlackScholes(0.02, 0.10, 0.04), df.Crra(2), df.Box(0.2, 0.5))

    class Short(Myopic):
        def forward(self, step_state):
            return RawControls(tensor([[[-3.0]]]), self.dual(step_state))

    bounds = certified(posed, Short(posed), 4, sampling=Sampling(paths=8192))
    loss = (0.08 * 0.5 - 0.04 * 0.5**2) - (0.08 * 0.2 - 0.04 * 0.2**2)
    assert posed.basis_points(bounds.lower["mean"], bounds.upper["mean"]) == pytest.approx(1e4 * loss, rel=0.01)


def test_a_coarse_grid_widens_the_interval_instead_of_moving_it():
    posed = problem(df.SeasonalVolatility(2, drift=0.15), df.Log(), horizon=0.7)
    coarse, fine = (certified(posed, Myopic(posed), 1, sampling=Sampling(paths=512, steps=n)) for n in (4, 64))
    assert coarse.details["time_step_bp"] > 50 * fine.details["time_step_bp"]
    for bounds in (coarse, fine):
        assert bounds.interval[0] < exact_value(posed) < bounds.interval[1]


def test_a_market_whose_volatility_is_inconsistent_fails_the_martingale_check():
    class Wrong(df.Diagonal):
        def solve(self, drift):
            return 1.5 * drift / self.scale

    class Broken(df.Heston):
        def coefficients(self, t, state):
            rate, excess, volatility = super().coefficients(t, state)
            return df.Coefficients(rate, excess, Wrong(volatility.scale))

    posed = problem(Broken())
    with pytest.raises(df.RunFailed, match="martingale part of XY"):
        certified(posed, Myopic(posed), 4, sampling=FEW)


@pytest.mark.parametrize("weight", [float("nan"), 1e4])
def test_a_wild_policy_fails_openly(weight):
    class Wild(Policy):
        has_dual = False

        def forward(self, step_state):
            return RawControls(tensor([[[weight]]]), None)

    with pytest.raises(df.RunFailed):
        certified(problem(df.Heston()), Wild(), 4, sampling=FEW)


def test_tally_matches_one_pass_even_for_tiny_numbers():
    samples, running = (
        torch.randn(1000, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 5,
        RunningMean(),
    )
    for part in samples.split(300):
        running.add(1e-200 * part)
    assert running.mean * 1e200 == pytest.approx(float(samples.mean()))
    assert running.stderr * 1e200 == pytest.approx(float(samples.std()) / 1000**0.5)


def test_a_doubling_strategy_whose_ruin_the_tilt_hides_is_caught():
    posed = problem(df.BlackScholes(), df.Log(), horizon=5)

    class Doubling(Myopic):
        """Bets hard until it has twenty times its stake. On tilted paths it always gets there."""

        def __init__(self):
            super().__init__(posed)
            self.uses_wealth = True

        def forward(self, step_state):
            return RawControls(torch.where(step_state.wealth < 20, 15.0, 1.0).double(), self.dual(step_state))

    with pytest.raises(df.RunFailed, match="never reached"):
        certified(posed, Doubling(), 32, sampling=Sampling(paths=1024))


def test_parts_that_would_break_the_upper_bound_are_refused():
    class Convex(df.Utility):
        def value(self, wealth):
            return wealth**2

    class Rescaled(df.Constraint):
        def project(self, point):
            long = point.clamp(min=0)
            return long / long.sum(-1, keepdim=True).clamp(min=1)

    with pytest.raises(df.InputError, match="concave"):
        problem(df.Heston(), Convex())
    with pytest.raises(df.InputError, match="nearest point"):
        problem(binding_market(), constraint=Rescaled())


def test_a_subclass_with_moving_coefficients_gets_its_time_step_error():
    class Fading(df.BlackScholes):
        def coefficients(self, t, state):
            return df.Coefficients(self.rate, self.excess * (1 - t), self.volatility)

    posed = problem(Fading(), df.Log())
    low, high = certified(posed, Myopic(posed), 4).interval
    assert low < 0.03 + 0.02 / 3 < high < low + 1e-4


def test_a_wealth_dependent_utility_is_sampled_well_over_a_long_horizon():
    posed = problem(df.BlackScholes(), df.NonHara(), horizon=20)
    bounds = certified(posed, Myopic(posed), 8, sampling=Sampling(paths=2048, steps=8))
    assert bounds.details["sampling_bp"] < 5
    assert bounds.interval[0] < exact_value(posed) < bounds.interval[1]


def test_control_variates_stay_tame_on_paths_that_end_far_out():
    posed = problem(df.BlackScholes(0.02, 0.12, 0.04), df.NonHara())
    policy = Myopic(posed)
    sampler = ContinuousSampler(posed, policy, scaler_of(posed, policy, 8), [8])
    with torch.no_grad():
        fit_on_pilot(sampler, sampler.simulate(noise := Noise(0, Stream.PILOT), 1024), noise)
        lower = sampler.samples(sampler.simulate(Noise(0, Stream.CERTIFICATE), 100_000)).bounds["lower"]
    assert (lower - lower.mean()).abs().max() < 25 * lower.std()


@pytest.mark.slow
def test_a_hundredth_of_a_basis_point_needs_few_paths():
    solution = df.solve(df.Heston(), df.Power(0.5), tolerance_bp=0.01, seed=2)
    assert solution.interval[0] < solution.reference < solution.interval[1]
    assert solution.certificate["width_bp"] < 0.01
    assert solution.certificate["paths"] <= 8192
