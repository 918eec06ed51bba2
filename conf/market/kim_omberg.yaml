_target_: dualfolio.KimOmberg
rate: 0.03
volatility: 0.18
sharpe0: 0.3
kappa: 0.25
theta: 0.3
xi: 0.15
rho: -0.9
