"""What two rules of thumb lose in Cocco, Gomes and Maenhout's (2005) life cycle, beside their Table 6.

Usage: .venv/bin/python scripts/compare_published.py
"""

import math

import numpy as np
from measuring import row, table

import dualfolio as df

PUBLISHED = {10: (0.637, 2.108), 5: (0.986, 2.541), 2: (1.304, 2.395)}
"""In percent of lifetime spending, by risk aversion: for (100 − age)% in stocks, and for none."""
FIRST_AGE, LAST_WORKING_AGE, LAST_AGE = 20, 65, 100
LOG_PAY = (0.530339, 0.16818, -0.00323371, 0.000019704)
LASTING, TRANSITORY, REPLACEMENT = 0.0106, 0.0738, 0.68212
MODAL_AGE, DISPERSION = 84, 11.5
"""Of Gompertz's law, which stands in for their life table."""


def life_cycle(aversion: float) -> df.Solution:
    """Their shocks have mean zero in logs, and ours mean one, so the profile takes up the difference."""
    years = np.arange(LAST_WORKING_AGE - FIRST_AGE + 1)
    profile = np.exp(np.polynomial.polynomial.polyval(FIRST_AGE + years, LOG_PAY) + (LASTING * years + TRANSITORY) / 2)
    income = df.Salary(
        profile=profile,
        volatility=LASTING**0.5,
        transitory=TRANSITORY**0.5,
        retire=len(years),
        replacement=REPLACEMENT * math.exp(-TRANSITORY / 2),
    )
    return df.solve(
        df.BlackScholes(math.log(1.02), math.log(1.06), math.log1p((0.157 / 1.06) ** 2)),
        df.Crra(aversion),
        df.Simplex(),
        horizon=LAST_AGE - FIRST_AGE,
        x0=0,
        trading=df.Dated(1),
        income=income,
        spending=df.Spending(0.96, FIRST_AGE, MODAL_AGE, DISPERSION),
        iterations=16,
        certificate={"paths": 32_768},
    )


RULES = {"(100 − age)% in stocks": lambda t, wealth, state: 1 - (FIRST_AGE + t) / 100, "No stocks": [0.0]}

if __name__ == "__main__":
    table("Loss of lifetime spending, %", "γ", "rule", "published", "best spending", "the policy's spending")
    for aversion, published in PUBLISHED.items():
        solution = life_cycle(aversion)
        for (label, rule), theirs in zip(RULES.items(), published, strict=True):
            audits = [df.audit(solution, rule, spending) for spending in ("optimal", None)]
            ours = ["{:.2f} ({:.2f} to {:.2f})".format(*np.array([a.loss_bp, *a.interval_bp]) / 100) for a in audits]
            row(aversion, label, f"{theirs:.3f}", *ours)
