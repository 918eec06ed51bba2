"""Exact values for short and borrowed positions with fees, in Black–Scholes. It shares no code with the package."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

HERMITE_NODES = 13
"""For each stock. They reach 5.8 deviations."""
SHARES_FOR_ONE, SHOCKS = 1000, np.linspace(-6.5, 6.5, 521)
"""With costs: the grid of weights, which has a point at 0 and at 1, and that of the shock."""


@dataclass
class Book:
    rate: float
    drift: np.ndarray
    covariance: np.ndarray
    aversion: float
    dt: float
    dates: int
    lower: float
    upper: float
    short_fee: float
    borrow_spread: float
    net: tuple[float, float] = (-9, 9)
    gross: float = 99
    cost: float = 0.0
    holding: float = 0.0
    """These two are only for one stock, between `lower` and `upper`."""

    def returns(self, shocks: np.ndarray) -> np.ndarray:
        """Over that of cash: (nodes, stocks)."""
        mean = (self.drift - self.rate - self.covariance.diagonal() / 2) * self.dt
        return np.exp(mean + shocks @ np.linalg.cholesky(self.covariance * self.dt).T)

    def sure(self, logs: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """The log certainty equivalent, over the first axis."""
        power = 1 - self.aversion
        return np.log(chances @ np.exp(power * logs)) / power if power else chances @ logs

    def without_costs(self) -> float:
        """Each period is the same problem. It is smooth in the longs, the shorts and the borrowed cash."""
        size, (nodes, masses) = len(self.drift), np.polynomial.hermite_e.hermegauss(HERMITE_NODES)
        excess = self.returns(np.array(list(itertools.product(nodes, repeat=size)))) - 1
        chances = np.prod(list(itertools.product(masses / masses.sum(), repeat=size)), 1)
        fees = self.dt * np.array([*[0] * size, *[self.short_fee] * size, self.borrow_spread])

        def loss(parts: np.ndarray) -> float:
            growth = 1 + excess @ (parts[:size] - parts[size:-1]) - fees @ parts
            return -100 * self.sure(np.log(growth.clip(min=1e-9)), chances) / self.dt

        def room(parts: np.ndarray) -> list[float]:
            net = parts[:size].sum() - parts[size:-1].sum()
            return [net - self.net[0], self.net[1] - net, self.gross - parts[:-1].sum(), 1 + parts[-1] - net]

        bounds = [(0, self.upper)] * size + [(0, -self.lower)] * size + [(0, None)]
        keys = {"bounds": bounds, "constraints": {"type": "ineq", "fun": room}, "options": {"ftol": 1e-12}}
        best = minimize(loss, np.zeros(2 * size + 1), method="SLSQP", jac="3-point", **keys)
        assert min(room(best.x)) > -1e-9
        return -best.fun * self.dt * self.dates / 100

    def with_costs(self) -> float:
        """By backward induction on the weight after each trade."""
        shares = np.arange(round(SHARES_FOR_ONE * self.lower), round(SHARES_FOR_ONE * self.upper) + 1) / SHARES_FOR_ONE
        returns, chances = self.returns(SHOCKS[:, None]), np.exp(-(SHOCKS**2) / 2) / np.exp(-(SHOCKS**2) / 2).sum()
        fees = self.short_fee * (-shares).clip(min=0) + self.borrow_spread * (shares - 1).clip(min=0)
        growth = 1 + shares * (returns - 1) - self.dt * fees

        def before_trade(after: np.ndarray, held: np.ndarray) -> np.ndarray:
            chosen = np.clip(
                held, *(shares[(after - np.log1p(sign * self.cost * shares)).argmax()] for sign in (1, -1))
            )
            signed = self.cost * np.sign(chosen - held)
            return np.interp(chosen, shares, after) + np.log1p(signed * held) - np.log1p(signed * chosen)

        after = self.sure(np.log(growth), chances)
        for _ in range(self.dates - 1):
            after = self.sure(np.log(growth) + before_trade(after, shares * returns / growth), chances)
        return float(before_trade(after, np.array(self.holding)))

    def value(self, x0: float) -> float:
        growth = self.rate * self.dt * self.dates + (self.with_costs() if self.cost else self.without_costs())
        power = 1 - self.aversion
        return (x0 * np.exp(growth)) ** power / power if power else np.log(x0) + growth
