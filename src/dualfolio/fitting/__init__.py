"""A history of returns becomes a market, and a record of its fit.

`matching` joins returns to their predictors in a `panel`, which `prices` and `predictive` fit.
"""
