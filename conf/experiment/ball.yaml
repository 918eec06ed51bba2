# @package _global_
defaults:
  - /reproduction
  - override /market: seasonal_volatility
  - override /utility: log
  - override /constraint: ball
  - _self_

horizon: 0.5
x0: 5.0
steps: ${table.steps.${recipe.name}}
iterations: ${table.iterations.${recipe.name}}
recipe:
  penalty: ${table.penalty.${recipe.name}}

hydra:
  sweeper:
    params:
      recipe.myopic_start: ${table.starts.${recipe.name}}
      method: smp,bsde_primal,bsde_dual

table:
  name: ball
  reproduces: the paper's log_tab
  figures: [initial_values]
  starts: {tuned: 'true,false', paper: 'false'}  # Here the myopic start is the answer, so only a cold one learns.
  steps: {tuned: null, paper: 10}  # Between ten steps, a network of time follows the seasons only to half a bp.
  iterations: {tuned: null, paper: 20000}
  penalty: {tuned: null, paper: 1000}
  # As printed by Davey and Zheng.
  keys: [method.name]
  printed: [value, error_percent, seconds]
  rows:
    - [bsde_primal, 1.63543, 0.735726, 1259]
    - [bsde_dual, 1.65361, 0.367465, 1259]
