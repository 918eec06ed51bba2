_target_: dualfolio.SeasonalVolatility
assets: 20
rate: 0.05
drift: 0.07
phases: null  # null draws them from the seed
seed: 0
names: null
