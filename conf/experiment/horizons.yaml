# @package _global_
defaults:
  - /reproduction
  - override /market: random_volatility
  - override /method: bsde_primal
  - override /recipe: paper
  - _self_

iterations: 5000
market:
  assets: 10

hydra:
  sweeper:
    params:
      steps: 5,10,20
      horizon: 0.2,0.4,0.6,0.8,1.0

table:
  name: horizons
  reproduces: the paper's compare_time
  figures: [error]
  against: horizon
  fit_orders: true
