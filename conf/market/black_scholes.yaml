_target_: dualfolio.BlackScholes
rate: 0.03
drift: 0.07
covariance: null  # a matrix, or the variances of independent assets; null is 0.04
names: null
volatility: null  # in place of covariance
correlation: 0.0  # with volatility: a number, or a matrix
