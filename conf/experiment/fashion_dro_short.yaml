# @package _global_
# fashion_dro with step sizes tuned for 2,000 steps, as compared in docs/paper.md.
defaults:
  - fashion_dro
  - _self_

name: fashion_dro_short
trainer:
  max_steps: 2000
  val_check_interval: 250

tuned:
  for: # The others' step sizes are only estimates.
    iid: [vrlm_storm, vrlm_spider, dm_hsgd, dposg, gt_srvr]
  iid:
    any: {lr_primal: 0.08, lr_dual: 0.001}
    vrlm_spider: {lr_primal: 0.0512}
    dposg: {lr_primal: 0.03125}
    gt_srvr: {lr_primal: 0.0125}
