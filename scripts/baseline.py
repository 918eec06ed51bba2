"""The benchmark's opponent: the paper's primal 2BSDE on its Heston problem, as a plain eager loop over time steps.

It follows the paper's Algorithm 1 in float32, with D_x H by automatic differentiation. It wastes no work: the state
is simulated without gradients, and each loss differentiates only the networks that it updates.
"""

import torch
from torch import nn

RATE, PREMIUM, KAPPA, THETA, XI, RHO, V0 = 0.05, 0.5, 1.0, 0.05, 0.5, -0.5, 0.5


def network(inputs: int, outputs: int) -> nn.Module:
    width = inputs + 10
    layers = nn.Sequential(
        nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, outputs)
    )
    for parameter in layers.parameters():
        nn.init.uniform_(parameter, -0.1, 0.1)
    return nn.Sequential(nn.BatchNorm1d(inputs, affine=False, momentum=0.05), layers)


def motion(state: torch.Tensor, weights: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """b (paths, states) and Σ (paths, states, noise)."""
    wealth, variance = state[:, :1], state[:, 1:].clamp(min=1e-10)
    volatility, growth = variance.sqrt(), RATE + PREMIUM * (weights * variance).sum(1, keepdim=True)
    drift = torch.cat([wealth * growth, KAPPA * (THETA - variance)], 1)
    top, own = wealth * weights * volatility, torch.diag_embed(XI * volatility)
    rows = torch.cat([top, torch.zeros_like(top)], 1)[:, None], torch.cat([RHO * own, (1 - RHO**2) ** 0.5 * own], 2)
    return drift, torch.cat(rows, 1)


class Baseline:
    def __init__(self, steps: int, horizon: float = 1.0, assets: int = 1, iterations: int = 10_000) -> None:
        torch.manual_seed(0)
        self.steps, self.dt, self.assets, states = steps, horizon / steps, assets, 1 + assets
        self.controls = nn.ModuleList(network(states, assets) for _ in range(steps))
        self.hessians = nn.ModuleList(network(states, states**2) for _ in range(steps))
        self.start = nn.Parameter(torch.empty(1 + states).uniform_(-0.1, 0.1))
        self.optimisers = (
            torch.optim.Adam([self.start, *self.hessians.parameters()], 1e-2, fused=True),
            torch.optim.Adam(self.controls.parameters(), 1e-3, fused=True),
        )
        self.schedules = [torch.optim.lr_scheduler.StepLR(o, max(1, iterations // 4)) for o in self.optimisers]

    def loss(self, increments: torch.Tensor, for_control: bool) -> torch.Tensor:
        paths, states = increments.shape[1], 1 + self.assets
        state = torch.tensor([1.0] + [V0] * self.assets).expand(paths, -1)
        start = self.start.detach() if for_control else self.start
        value, z, total = start[0], start[1:].expand(paths, -1), 0
        for control, hessian, increment in zip(self.controls, self.hessians, increments, strict=True):
            with torch.set_grad_enabled(for_control):
                weights = control(state)
            with torch.set_grad_enabled(not for_control):
                gamma = hessian(state).view(paths, states, states)
            point = state.detach().requires_grad_()
            drift, diffusion = motion(point, weights)
            q = gamma @ diffusion.detach()
            (gradient,) = torch.autograd.grad(
                (drift, diffusion), point, (z, q), retain_graph=True, create_graph=not for_control
            )
            if for_control:
                total = total - ((drift * z).sum(1) + (diffusion * (gamma @ diffusion)).sum((1, 2)) / 2).mean()
            shock = (diffusion.detach() @ increment[..., None])[..., 0]
            value, z = value + (z * shock).sum(1), z - self.dt * gradient + (q @ increment[..., None])[..., 0]
            state = state + self.dt * drift.detach() + shock
        if for_control:
            return total
        alive, root = state[:, 0] > 0, state[:, 0].clamp(min=1e-12).sqrt()
        slope = nn.functional.pad((alive / root)[:, None], (0, self.assets))
        return ((value - 2 * root * alive).square() + 0.5 * (z - slope).square().sum(1)).mean()

    def iterate(self) -> None:
        increments = torch.randn(self.steps, 64, 2 * self.assets) * self.dt**0.5
        for for_control, (optimiser, schedule) in enumerate(zip(self.optimisers, self.schedules, strict=True)):
            optimiser.zero_grad()
            self.loss(increments, bool(for_control)).backward(inputs=optimiser.param_groups[0]["params"])
            optimiser.step()
            schedule.step()

    @torch.no_grad()
    def weights(self, t: float, wealth, variance):
        """The policy, on NumPy arrays. The first network has seen only the initial state, so it gets that."""
        step = min(int(t / self.dt + 1e-9), self.steps - 1)
        state = torch.cat([torch.as_tensor(wealth)[:, None], torch.as_tensor(variance)], 1).float()
        weights = self.controls[step].eval()(state if step else torch.tensor([1.0, V0]).expand_as(state))
        self.controls.train()
        return weights.double().numpy()
