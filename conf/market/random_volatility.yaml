_target_: dualfolio.RandomVolatility
assets: 5
rate: 0.05
drift: 0.06
seed: 0
sharpe_squared: null  # scale the excess drift to this squared Sharpe ratio
names: null
