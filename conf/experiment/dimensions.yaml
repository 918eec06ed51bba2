# @package _global_
defaults:
  - /reproduction
  - override /market: random_volatility
  - override /method: bsde_primal
  - override /recipe: paper
  - _self_

iterations: 5000

hydra:
  sweeper:
    params:
      market.assets: 1,5,10
      steps: 10,20,30,40,50

table:
  name: dimensions
  reproduces: the paper's compare_dim
  figures: [error, seconds]
  against: steps
  fit_orders: true
