# @package _global_
defaults:
  - /reproduction
  - override /market: random_volatility
  - override /method: bsde_primal
  - override /recipe: paper
  - _self_

steps: 20
iterations: 5000
market:
  assets: 10

hydra:
  sweeper:
    params:
      recipe.optimiser: sgd,adam,adagrad,momentum

table:
  name: optimisers
  reproduces: the paper's compare_opt
  figures: [initial_values]
  # As printed by Davey and Zheng.
  keys: [recipe.optimiser]
  printed: [error_percent, seconds]
  rows:
    - [sgd, 0.100474, 358.3]
    - [adam, 0.00354173, 384.6]
    - [adagrad, 0.0684528, 334.8]
    - [momentum, 0.051622, 338.1]
