"""Utilities of terminal wealth, and their conjugates. Every method works element by element."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.support.parts import Part, as_tensor
from dualfolio.validation import checks

LOG_WEALTH_RANGE = 150.0


def slope(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The derivative of an element-wise function of x > 0, itself differentiable."""
    if torch.compiler.is_exporting():
        return (function(x * 1.0001) - function(x * 0.9999)) / (2e-4 * x)
    keep_graph = x.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        point = x if keep_graph else x.detach().clone().requires_grad_()
        values = function(point)
        if not values.requires_grad:
            return torch.zeros_like(x)
        return torch.autograd.grad(values.sum(), point, create_graph=keep_graph, materialize_grads=True)[0]


def where_positive(function: Callable[[Tensor], Tensor], level: Tensor) -> Tensor:
    """The paper's convention for Euler steps that cross zero: a utility and its derivatives are 0 there."""
    alive = level > 0
    return torch.where(alive, function(torch.where(alive, level, 1.0)), 0.0)


class Utility(Part):
    """An increasing, strictly concave U on (0, ∞) with U′(0) = ∞ and U′(∞) = 0. Only `value` is required."""

    homothetic = False
    """Whether relative risk aversion is constant, so that the best weights don't depend on wealth."""

    def value(self, wealth: Tensor) -> Tensor:
        """U(x)."""
        raise NotImplementedError

    def marginal(self, wealth: Tensor) -> Tensor:
        """U′(x)."""
        return slope(self.value, wealth)

    def log_marginal(self, wealth: Tensor) -> Tensor:
        return self.marginal(wealth).log()

    def risk_aversion(self, wealth: Tensor) -> Tensor:
        """R(x) = −x U″(x) / U′(x)."""
        return -wealth * slope(self.marginal, wealth) / self.marginal(wealth)

    def demand(self, price: Tensor) -> Tensor:
        """I(y) = −Ũ′(y): the wealth at which U′ = y. Newton's method in logs, kept inside a bracket."""

        def newton_step(log_wealth: Tensor, price: Tensor) -> Tensor:
            wealth = log_wealth.exp()
            return (self.marginal(wealth) / price).log() / self.risk_aversion(wealth)

        with torch.no_grad():
            root = torch.zeros_like(price)
            low, high = root - LOG_WEALTH_RANGE, root + LOG_WEALTH_RANGE
            for _ in range(100):
                step = newton_step(root, price)
                if not torch.compiler.is_exporting() and step.abs().max() < 1e-9:
                    break
                rises = torch.where(step.isnan(), root < 0, step > 0)
                low, high = torch.where(rises, root, low), torch.where(rises, high, root)
                root = torch.where((low <= root + step) & (root + step <= high), root + step, (low + high) / 2)
        return (root + newton_step(root, price)).exp()

    def conjugate(self, price: Tensor) -> Tensor:
        """Ũ(y) = sup U(x) − xy."""
        wealth = self.demand(price)
        return self.value(wealth) - wealth * price

    def certainty_equivalent(self, value: float) -> float:
        """U⁻¹(value): 0 below the range of U, and ∞ above it."""
        low, high = -2 * LOG_WEALTH_RANGE, 2 * LOG_WEALTH_RANGE
        for _ in range(7):
            grid = torch.linspace(low, high, 513, dtype=torch.float64)
            below = int((self.value(grid.exp()) < value).sum())
            if below in (0, len(grid)) and high - low > LOG_WEALTH_RANGE:
                return math.inf if below else 0.0
            low, high = float(grid[max(below - 1, 0)]), float(grid[min(below, 512)])
        return math.exp(low)

    def check_concave(self, x0: float) -> None:
        """The upper bound holds only for a concave utility."""
        wealth = x0 * torch.logspace(-1, 1, 21, dtype=torch.float64)
        marginal = self.marginal(wealth)
        if not (self.value(wealth).isfinite().all() and marginal.isfinite().all() and marginal.min() > 0):
            raise InputError(f"utility must be finite and increasing in float64 for wealth near x0 = {x0:g}")
        if not (marginal.diff() < 0).all():
            raise InputError(f"utility must be strictly concave, and is not for wealth near x0 = {x0:g}")

    def at(self, wealth: float) -> tuple[float, float, float]:
        """U, U′ and R at one wealth."""
        point = as_tensor(wealth)
        return float(self.value(point)), float(self.marginal(point)), float(self.risk_aversion(point))


class Crra(Utility):
    """Constant relative risk aversion R: xᵖ/p with p = 1 − R, or log x at R = 1."""

    homothetic = True

    def __init__(self, risk_aversion: float = 2.0) -> None:
        super().__init__()
        self.validated = {"risk_aversion": checks.number("utility.risk_aversion", risk_aversion, 1e-3, 101)}
        self.p = 1 - self.validated["risk_aversion"]

    def value(self, wealth: Tensor) -> Tensor:
        return wealth**self.p / self.p if self.p else wealth.log()

    def marginal(self, wealth: Tensor) -> Tensor:
        return wealth ** (self.p - 1)

    def log_marginal(self, wealth: Tensor) -> Tensor:
        return (self.p - 1) * wealth.log()

    def risk_aversion(self, wealth: Tensor) -> Tensor:
        return wealth.new_full((), 1 - self.p)

    def demand(self, price: Tensor) -> Tensor:
        return price ** (1 / (self.p - 1))


class Power(Crra):
    """xᵖ/p for p < 1, but not 0."""

    def __init__(self, p: float = 0.5) -> None:
        super().__init__()
        self.p = checks.number("utility.p", p, -100, math.inf)
        self.validated = {"p": self.p}
        if self.p > 0.999:
            raise InputError(
                f"utility.p must be at most 0.999, not {self.p:g}. For a risk aversion of {self.p:g}, set "
                f"utility=crra utility.risk_aversion={self.p:g}."
            )
        if self.p == 0:
            raise InputError("utility.p must not be 0. Its limit there is utility=log.")


class Log(Crra):
    """log x."""

    def __init__(self) -> None:
        super().__init__(1.0)


class NonHara(Utility):
    """The paper's utility whose conjugate is y⁻³/3 + y⁻¹. Its risk aversion falls from ½ to ¼ as wealth grows."""

    def value(self, wealth: Tensor) -> Tensor:
        price = self.marginal(wealth)
        return self.conjugate(price) + wealth * price

    def marginal(self, wealth: Tensor) -> Tensor:
        return ((1 + (1 + 4 * wealth).sqrt()) / (2 * wealth)).sqrt()

    def risk_aversion(self, wealth: Tensor) -> Tensor:
        return 0.25 + 0.25 * (1 + 4 * wealth).rsqrt()

    def demand(self, price: Tensor) -> Tensor:
        return price**-4 + price**-2

    def conjugate(self, price: Tensor) -> Tensor:
        return price**-3 / 3 + 1 / price
