_target_: dualfolio.Unconstrained
