# @package _global_
# What the experiments share. A job's folder is named after its overrides, so a second sweep finds it again.
report: false
hydra:
  mode: MULTIRUN
  sweep:
    dir: outputs/experiments/${table.name}
    subdir: ${job_folder:${hydra.job.override_dirname}}
  job:
    config:
      override_dirname:
        exclude_keys: [experiment]
