# @package _global_
defaults:
  - /reproduction
  - override /market: heston
  - _self_

hydra:
  sweeper:
    params:
      horizon: 0.2,0.5,1.0
      steps: 5,10,20,50
      method: bsde_primal,bsde_dual

table:
  name: heston_bsde
  reproduces: the paper's heston
  same_problem: true  # so the paper's error in bp is measured from our exact value
  figures: [error, own_error]
  against: steps
  # As printed by Davey and Zheng.
  keys: [horizon, steps, method.name]
  printed: [value, error_percent, seconds]
  rows:
    - [0.2, 5, bsde_primal, 2.0331, 0.0101654, 83]
    - [0.2, 5, bsde_dual, 2.03378, 0.043585, 98]
    - [0.2, 10, bsde_primal, 2.03301, 0.00574161, 206]
    - [0.2, 10, bsde_dual, 2.03344, 0.0266047, 239]
    - [0.2, 20, bsde_primal, 2.03296, 0.0032767, 591]
    - [0.2, 20, bsde_dual, 2.03314, 0.0123181, 604]
    - [0.2, 50, bsde_primal, 2.03289, 0.000281206, 2849]
    - [0.2, 50, bsde_dual, 2.03295, 0.00289678, 2622]
    - [0.5, 5, bsde_primal, 2.07616, 0.0275979, 152]
    - [0.5, 5, bsde_dual, 2.07969, 0.197584, 183]
    - [0.5, 10, bsde_primal, 2.07582, 0.011478, 362]
    - [0.5, 10, bsde_dual, 2.07747, 0.0908529, 411]
    - [0.5, 20, bsde_primal, 2.07572, 0.00636082, 927]
    - [0.5, 20, bsde_dual, 2.0767, 0.0538088, 1030]
    - [0.5, 50, bsde_primal, 2.07562, 0.00155757, 5070]
    - [0.5, 50, bsde_dual, 2.076, 0.0198421, 4181]
    - [1, 5, bsde_primal, 2.13328, 0.043241, 154]
    - [1, 5, bsde_dual, 2.14847, 0.668466, 170]
    - [1, 10, bsde_primal, 2.13377, 0.0199985, 362]
    - [1, 10, bsde_dual, 2.14264, 0.395457, 400]
    - [1, 20, bsde_primal, 2.13399, 0.00992254, 918]
    - [1, 20, bsde_dual, 2.13715, 0.138171, 981]
    - [1, 50, bsde_primal, 2.13403, 0.00797535, 4230]
    - [1, 50, bsde_dual, 2.13548, 0.0601058, 4395]
