_target_: dualfolio.Salary
level: 1.0  # pay a year now, in the units of x0
growth: 0.0
profile: null  # a multiplier for each year, in place of growth
volatility: 0.1  # of lasting shocks to pay, a year
transitory: 0.0  # of shocks to one date's pay
correlation: 0.0  # of the lasting shocks with each stock
retire: null  # years from now; null is never
replacement: 0.0  # the pension, as a share of the pay that was reached
retire_age: null  # in place of retire; it needs spending.age
survivor: 1.0  # the share of the pay that one of a couple keeps alone
