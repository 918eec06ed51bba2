# @package _global_
defaults:
  - /reproduction
  - override /market: heston
  - override /utility: non_hara
  - _self_

horizon: 0.2
steps: 20
market:
  assets: 10

hydra:
  sweeper:
    params:
      method: smp,bsde_primal,bsde_dual

table:
  name: heston_non_hara
  reproduces: the paper's stochastic_nonhara
  figures: [intervals]
  # As printed by Davey and Zheng.
  keys: [method.name]
  printed: [value, seconds]
  rows:
    - [smp, 2.62514, 1840]
    - [bsde_primal, 2.61059, 2316]
    - [bsde_dual, 2.63758, 5636]
