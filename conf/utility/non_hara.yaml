_target_: dualfolio.NonHara
