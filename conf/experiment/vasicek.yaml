# @package _global_
defaults:
  - /reproduction
  - override /market: vasicek
  - _self_

hydra:
  sweeper:
    params:
      horizon: 1.0,5.0
      method: smp,bsde_primal,bsde_dual

table:
  name: vasicek
  reproduces: the Vasicek example that a remark leaves out
  figures: [intervals]
