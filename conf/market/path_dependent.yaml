_target_: dualfolio.PathDependent
assets: 2
rate: 0.05
drift: 0.06
vol_low: 0.2
vol_high: 0.3
dates: 20
names: null
