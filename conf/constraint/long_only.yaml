_target_: dualfolio.LongOnly
