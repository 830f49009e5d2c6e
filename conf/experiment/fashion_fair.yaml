# @package _global_
# Fair classification of Fashion-MNIST with the 784-200-10 network.
defaults:
  - override /problem: fair
  - override /data: fashion_mnist
  - override /model: mlp
  - override /algorithm: vrlm_storm

name: fashion_fair
trainer:
  max_steps: ${steps:2000,300}
  val_check_interval: 250

tuned:
  for: # The others' step sizes are only estimates.
    iid: [vrlm_storm, vrlm_spider, dm_hsgd, dposg, gt_srvr, erm]
    by_label: ${.iid}
  iid:
    any: {lr_primal: 0.08, lr_dual: 0.001, beta: 0.1, initial_batches: 30, period: 100, refresh_batches: 30}
    vrlm_spider: {lr_primal: 0.032}
    vrlm_spider_printed: {lr_primal: 0.032}
    dposg: {lr_primal: 0.2}
    dm_hsgd: {lr_dual: 0.003}
    gt_srvr: {lr_primal: 0.008, lr_dual: 0.001}
    printed: {lr_lagrange: 0.2}
  by_label:
    any: {lr_primal: 0.032, lr_dual: 0.001}
    dposg: {lr_primal: 0.005}
    dm_hsgd: {lr_dual: 0.001}
    gt_srvr: {lr_primal: 0.005, lr_dual: 0.001}
  dirichlet: ${.by_label}
