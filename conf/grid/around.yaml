# @package _global_
# Trials as long as the reported runs. One method's best step can be ten times another's, so the trials are multiples
# of a centre that each grid gives per method. Other multiples go on the command line: trial.primal=2.5 trial.dual=0.33,3.
defaults:
  - held_out
  - _self_

trainer:
  max_steps: 2000
  val_check_interval: 2000

trial: {primal: 1, dual: 1}
tuned:
  iid:
    any: {centre_primal: 0.05, centre_dual: 0.001}
  preset:
    lr_primal: ${times:${trial.primal},${tuned:centre_primal}}
    lr_dual: ${times:${trial.dual},${tuned:centre_dual}}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      trial.primal: 0.625,1,1.6
