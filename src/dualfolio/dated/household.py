"""Who is alive. That is a path's status: one person has one, and a couple has three.

The objective weighs each date by S, the chance that anyone is alive. So a move between statuses has a mass m: its
chance, over S′/S. One person's only move has mass 1. A table has a row for each status and date, in that order.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.errors import InputError
from dualfolio.support.matrices import tail_sums
from dualfolio.support.parts import constant
from dualfolio.validation import checks

ALIVE = ("both", "self", "partner")
"""A couple's statuses."""
RAREST_DEATH, RAREST_SURVIVAL = 0.012, 0.6
"""A year. Paths take each death, and both lives going on, at least so often, and carry the likelihood ratio."""


def log_complement(logs: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(-np.expm1(logs))


def log_anyone_alive(log_survivals: np.ndarray) -> np.ndarray:
    """log S, for one or two independent lives: (people, dates)."""
    first, second = log_survivals[0], log_survivals[-1]
    return first if len(log_survivals) == 1 else np.logaddexp(first, second + log_complement(first)).clip(max=0)


def log_next_survival(log_survivals: np.ndarray) -> np.ndarray:
    """From each date to the next. No one outlives the last."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.diff(log_survivals, append=-np.inf), nan=-np.inf, neginf=-np.inf)


def log_moves_of_couple(log_survivals: np.ndarray, lives: np.ndarray, negligible: float = -np.inf) -> np.ndarray:
    """log m: (from, dates, to). Once no one `lives` to the next date, the status stays as it is."""
    first, second = log_next_survival(np.where(log_survivals < negligible, -np.inf, log_survivals))
    never, goes_on = np.full_like(first, -np.inf), np.append(lives[1:], False)
    from_both = [first + second, first + log_complement(second), log_complement(first) + second]
    logs = np.array([from_both, [never, first, never], [never, never, second]]).transpose(0, 2, 1)
    logs -= np.where(goes_on, log_next_survival(log_anyone_alive(log_survivals)), 0)[:, None]
    return np.where(goes_on[:, None], logs, np.where(np.eye(3), 0, -np.inf)[:, None])


def read_status(alive: Any) -> Tensor:
    """From names in ALIVE, or their positions, with a last axis of its own."""
    codes = {name: code for code, name in enumerate(ALIVE)} | {code: code for code in range(len(ALIVE))}
    given = np.array("both" if alive is None else checks.plain(alive), dtype=object)
    for entry in given.flat:
        if isinstance(entry, bool) or not isinstance(entry, str | int | float) or entry not in codes:
            raise InputError(f"alive must be both, self or partner, or 0, 1 or 2 for those, and not {entry!r:.40}")
    return torch.tensor([codes[entry] for entry in given.flat], dtype=torch.float64).view(*given.shape, 1)


class Household(nn.Module):
    def __init__(
        self, log_survivals: np.ndarray, lives: np.ndarray, dt: float, survivor_needs: float, negligible: float
    ) -> None:
        """`lives` says whether anyone is alive on each date. A person whose log survival is `negligible` has died."""
        super().__init__()
        self.is_couple, self.dates = len(log_survivals) > 1, len(lives)
        self.statuses = len(ALIVE) if self.is_couple else 1
        self.sizes = self.kept(survivor_needs)
        """Each status's needs: (statuses, 1)."""
        self.log_moves = every_move = np.zeros((1, self.dates, 1))
        self.log_dying = log_complement(log_next_survival(log_survivals))
        """The chance that no one is left on the next date: (statuses, dates)."""
        if self.is_couple:
            every_move = log_moves_of_couple(log_survivals, lives)
            self.log_moves = log_moves_of_couple(log_survivals, lives, negligible)
            self.log_dying = np.vstack([self.log_dying.sum(0), self.log_dying])
            self.size_table, self.log_move_table = self.table(self.sizes), self.table(self.log_moves)
            self.draw_table = self.table(self.chances_to_draw(dt))
        self.can_move = np.isfinite(every_move)
        """However unlikely it is: (from, dates, to)."""
        self.goes_on = np.isfinite(self.log_moves).any(-1) & np.append(lives[1:], False)
        """Whether anyone may live to the next date: (statuses, dates)."""

    def kept(self, survivor_share: float) -> np.ndarray:
        """Of an amount, in each status: (statuses, 1)."""
        return np.array([[1.0], [survivor_share], [survivor_share]])[: self.statuses]

    def by_status(self, values: Any) -> np.ndarray:
        return np.broadcast_to(values, (self.statuses, self.dates))

    def table(self, values: Any) -> Tensor:
        """(rows, ...), from (statuses, dates, ...) or from less."""
        values = values if np.ndim(values) > 2 else self.by_status(values)
        return constant(values.reshape(-1, *values.shape[2:]))

    def row(self, date: Tensor, status: Tensor | None) -> Tensor:
        return date if status is None else date + self.dates * status

    @property
    def chances(self) -> np.ndarray:
        """Of each status, given that anyone is alive: (statuses, dates)."""
        found = [np.eye(self.statuses)[0]]
        for masses in np.exp(self.log_moves[:, :-1]).transpose(1, 0, 2):
            found.append(found[-1] @ masses)
        return np.column_stack(found)

    def chances_to_draw(self, dt: float) -> np.ndarray:
        """(from, dates, to). A path on which no one is left keeps its status, and has no more weight."""
        masses = np.exp(self.log_moves)
        least = np.array([RAREST_SURVIVAL**dt, RAREST_DEATH * dt, RAREST_DEATH * dt])
        chances = np.maximum(masses / masses.sum(-1, keepdims=True).clip(min=1e-300), least) * (masses > 0)
        chances = np.where(chances.any(-1, keepdims=True), chances, np.eye(3)[:, None])
        return chances / chances.sum(-1, keepdims=True)

    def least_next(self, amounts: np.ndarray) -> np.ndarray:
        """The next date's, in the status that has the least: (statuses, dates)."""
        following = np.pad(self.by_status(amounts)[:, 1:], ((0, 0), (0, 1)))
        return np.where(self.can_move.any(-1), np.where(self.can_move, following.T, np.inf).min(-1), 0)

    def tail_sums(self, terms: Any, log_discounts: Any, power: float | None = None) -> np.ndarray:
        """Each date's term, plus the next date's sum, discounted: (statuses, dates).

        That is its mean among the living, or with a `power`, (Σ m sumᵖ)^(1/p).
        """
        sums, log_discounts = self.by_status(terms).astype(float), self.by_status(log_discounts)
        if not self.is_couple:
            return tail_sums(sums[0], log_discounts[0])[None]
        for date in reversed(range(self.dates - 1)):
            masses, later = np.exp(self.log_moves[:, date]), sums[:, date + 1]
            if power is None:
                mean = masses @ later / masses.sum(1).clip(min=1e-300)
            else:
                mean = later.max() * (masses @ (later / (later.max() or 1)) ** power) ** (1 / power)
            sums[:, date] += mean * np.exp(log_discounts[:, date + 1] - log_discounts[:, date])
        return sums
