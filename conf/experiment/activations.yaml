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
      recipe.activation: relu,softplus,tanh,sigmoid

table:
  name: activations
  reproduces: the paper's compare_act
  figures: [initial_values]
  # As printed by Davey and Zheng.
  keys: [recipe.activation]
  printed: [error_percent, seconds]
  rows:
    - [relu, 0.00357771, 352.7]
    - [softplus, 0.0035725, 352]
    - [tanh, 0.00344745, 352.8]
    - [sigmoid, 0.00353815, 352]
