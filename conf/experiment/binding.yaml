# @package _global_
defaults:
  - /reproduction
  - override /market: black_scholes
  - override /constraint: long_only
  - _self_

steps: 10
iterations: 1500
market:  # Unconstrained, the second stock would be sold short.
  rate: 0.02
  drift: [0.10, 0.01]
  covariance: [[0.09, 0.03], [0.03, 0.06]]

hydra:
  sweeper:
    params:
      recipe: tuned,paper
      recipe.smp_loss: terminal,published

table:
  name: binding
  reproduces: no table, but the published SMP loss beside ours, where a constraint binds
  figures: [intervals]
