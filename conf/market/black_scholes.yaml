_target_: dualfolio.BlackScholes
rate: 0.03
drift: 0.07
covariance: 0.04  # a matrix, or the variances of independent assets
names: null
