# @package _global_
# The paper's fair classification of CIFAR-10.
defaults:
  - override /problem: fair
  - override /data: cifar10
  - override /model: all_cnn
  - override /algorithm: vrlm_storm

name: cifar_fair
evaluate_untrained: false # The first step comes before any pass over the data.
trainer:
  precision: quickest
  max_steps: 20000
  val_check_interval: 500
strategy:
  sync_every_n_steps: 1 # A step is slow, so a signal should not wait for 20.
cpu_notice: cifar_fair is sized for GPUs, and its step sizes are not tuned at full length. On a CPU, use +experiment=cifar_fair_small, or at least diagnostics=false.

# lr_primal is from a cut-down run of vrlm_storm (docs/paper.md); the rest follow cifar_fair_small's. +preset=paper_fair gives the paper's settings.
tuned:
  iid:
    any: {lr_primal: 0.017, lr_dual: 0.001, beta: 0.1, initial_batches: 1, period: 100, refresh_batches: 30}
    vrlm_spider: {lr_primal: 0.01}
    vrlm_spider_printed: {lr_primal: 0.01}
    gt_srvr: {lr_primal: 0.005}
    printed: {lr_lagrange: 0.2}
