_target_: dualfolio.Box
lower: 0.0
upper: 1.0
