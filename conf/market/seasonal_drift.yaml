_target_: dualfolio.SeasonalDrift
assets: 50
rate: 0.05
level: 0.04
amplitude: 0.02
phases: null  # null draws them from the seed
seed: 0
names: null
