# @package _global_
# mnist_dro with step sizes tuned for 2,000 steps, as compared in docs/paper.md.
defaults:
  - mnist_dro
  - _self_

name: mnist_dro_short
trainer:
  max_steps: 2000
  val_check_interval: 250

tuned:
  for: # The others' step sizes are only estimates.
    iid: [vrlm_storm, vrlm_spider, dm_hsgd, dposg, gt_srvr]
  iid:
    any: {lr_primal: 0.08, lr_dual: 0.004}
    vrlm_storm: {lr_dual: 0.012}
    dposg: {lr_primal: 0.08, lr_dual: 0.004}
    gt_srvr: {lr_primal: 0.0128, lr_dual: 0.004}
    printed: {lr_dual: 0.0004}
