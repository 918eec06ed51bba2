_target_: dualfolio.Power
p: 0.5
