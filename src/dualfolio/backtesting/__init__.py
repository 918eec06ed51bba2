"""A policy on the data's own returns.

`calendar` says when to trade and refit, `walk` solves each fit, `ledger` keeps the money, `performance` judges it,
`stored` saves it, and `run` joins them.
A replay has two of its own: `past` reads history, and `cohorts` runs a plan on it.
"""
