"""A history of returns becomes a market, and a record of its fit.

`history_file` reads a `panel`, which `prices` and `bayesian` fit. `matching` adds the predictors, for `predictive`.
"""
