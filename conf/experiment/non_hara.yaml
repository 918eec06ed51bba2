# @package _global_
defaults:
  - /reproduction
  - override /market: random_volatility
  - override /utility: non_hara
  - _self_

horizon: 0.5

hydra:
  sweeper:
    params:
      method: bsde_primal,bsde_dual
      steps: 5,10,20,50

table:
  name: non_hara
  reproduces: the paper's utility_whole_loss, utility_whole_processes and utility_whole_value
  figures: [losses, processes, error, own_error]
  against: steps
  # As printed by Davey and Zheng.
  keys: [method.name, steps]
  printed: [error_percent]
  rows:
    - [bsde_primal, 50, 0.0007]
    - [bsde_dual, 50, 0.0003]
