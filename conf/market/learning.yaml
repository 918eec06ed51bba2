_target_: dualfolio.Learning
rate: 0.03
drift: 0.07  # the best guess
covariance: null  # a matrix, or the variances of independent assets; null is 0.04
names: null
volatility: null  # in place of covariance
correlation: 0.0  # with volatility: a number, or a matrix
drift_error: 0.02  # standard deviations, correlated as the returns are; or a matrix, their covariance
