defaults:
  - _self_
  - market: heston
  - utility: power
  - constraint: none
  - trading: continuous
  - income: none
  - spending: none
  - annuity: none
  - partner: none
  - backtest: none
  - method: smp
  - recipe: tuned
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

horizon: 1.0  # years
x0: 1.0  # initial wealth
flows: null  # sure money in or out, on dates: a file, or a list such as [{amount: -40, at: 5}, {amount: 20, start_age: 67}]

steps: null  # time steps in training; null suits the problem
iterations: null  # training batches; null suits the problem, or on dates stops on the measured gap
seed: 0
tolerance_bp: null  # train and sample just until the interval is this narrow
resume: null  # the folder of a run to continue
warm_start: null  # the folder of a run whose networks to begin from

certificate:
  paths: null  # null draws paths until the interval is narrow or the budget is spent
  steps: null  # of its coarsest grid; null refines until the time-step error is small
  effort: 1.0  # multiplies the budget

trainer:
  accelerator: cpu
  devices: 1  # more than one trains by DDP
  threads: 1  # torch's; small tensors are fastest on one

audit: null  # fixed weights to compare with the optimum: a list, or {name: weight}
audit_spending: policy  # beside those weights: the policy's own rule, or optimal to choose it anew
audit_annuity: policy  # never solves again with no annuities, and says what that gives up
report: true  # write report.html
export: false  # write policy.pt2, which runs with torch alone
progress: null  # null shows the bar on a terminal only
table: null  # set by an experiment

hydra:
  run:
    dir: ${new_folder:${resume}}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  output_subdir: null  # run.json records the run, and is never written over another's
  callbacks:
    watcher:
      _target_: dualfolio.cli.sweep.Watcher
  help:
    app_name: dualfolio
    header: |
      dualfolio finds the best dynamic portfolio under constraints, and an interval for its value.

        dualfolio plan.yaml horizon=30
        dualfolio example=saver
        dualfolio market=heston method=smp horizon=0.5
        dualfolio market=bayesian market.path=prices.csv utility=crra utility.risk_aversion=5 constraint=simplex
        dualfolio market=predictive constraint=simplex utility=crra trading=dated trading.cost=0.002
        dualfolio -m seed=0,1,2
