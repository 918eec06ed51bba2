_target_: dualfolio.Crra
risk_aversion: 2.0
