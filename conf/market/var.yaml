_target_: dualfolio.VAR
periods_per_year: 12
rate: 0.02
intercept: 0.003  # of each period's log excess returns
slopes: 0.002  # a row for each asset, a column for each factor
factor_intercept: 0.0
persistence: 0.97  # a row and a column for each factor
covariance: [[0.002, -0.006], [-0.006, 0.06]]  # of all the shocks, stocks first
start: 0.0  # the factors now
names: null
factor_names: null
