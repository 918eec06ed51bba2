# @package _global_
defaults:
  - /reproduction
  - override /market: heston
  - override /utility: crra
  - override /constraint: box
  - override /method: bsde_primal
  - _self_

# Harder than the paper's problems: a long horizon, a fast factor, high risk aversion and a cap that binds.
horizon: 4.0
iterations: 300
market: {rate: 0.03, risk_premium: 3.0, kappa: 3.0, theta: 0.04, xi: 0.4, rho: -0.7, v0: 0.04}
utility: {risk_aversion: 5.0}
constraint: {lower: 0.0, upper: 0.65}

hydra:
  sweep:
    subdir: ${hydra.job.num}
  sweeper:
    params:
      recipe: >-
        {name:tuned},{log_steps:false},{shooting:true},{myopic_start:false},{per_step:true},
        {pull_back:false},{second_order:false},{scaled:false},{tilt:false}

table:
  name: departures
  reproduces: no table, but the tuned 2BSDE with one setting at a time put back as published
  figures: [intervals]
