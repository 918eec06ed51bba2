_target_: dualfolio.Ball
radius: 1.0
