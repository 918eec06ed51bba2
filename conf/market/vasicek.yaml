_target_: dualfolio.Vasicek
r0: 0.02
kappa: 0.2
theta: 0.04
xi: 0.015
rho: -0.4
excess_return: 0.05
volatility: 0.18
