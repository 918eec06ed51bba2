_target_: dualfolio.Log
