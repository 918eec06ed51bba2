_target_: dualfolio.Simplex
