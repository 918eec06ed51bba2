# @package _global_
defaults:
  - /reproduction
  - override /market: seasonal_drift
  - override /constraint: long_only
  - _self_

horizon: 0.5
steps: 10
iterations: ${table.iterations.${recipe.name}}
recipe:
  schedule: ${table.schedule.${recipe.name}}

hydra:
  sweeper:
    params:
      recipe.myopic_start: ${table.starts.${recipe.name}}
      method: smp,bsde_primal,bsde_dual

table:
  name: cone
  reproduces: the paper's pow_cone
  figures: [initial_values, losses]
  starts: {tuned: 'true,false', paper: 'false'}  # Here the myopic start is the answer, so only a cold one learns.
  iterations: {tuned: null, paper: 100000}
  schedule: {tuned: cosine, paper: halfway}
  # As printed by Davey and Zheng.
  keys: [method.name]
  printed: [error_percent, seconds]
  rows:
    - [bsde_primal, 0.1, 5457]
    - [bsde_dual, 0.05, 5457]
