_target_: dualfolio.Factors
assets: 30
factors: 5
rate: 0.03
excess_return: 0.05
volatility: 0.25
correlation: 0.3
covariance: null  # a matrix, in place of volatility and correlation
drift_spread: 0.02  # how far a stock's drift wanders, if the seed draws the loadings
loadings: null  # a row for each asset, a column for each factor
kappa: 0.3
rho: -0.5
start: 0.0
seed: 0
names: null
factor_names: null
