# @package _global_
# The paper's sparse DRO on Fashion-MNIST.
defaults:
  - override /problem: dro
  - override /data: fashion_mnist
  - override /model: mlp
  - override /algorithm: vrlm_storm

name: fashion_dro
trainer:
  max_steps: 50000
  val_check_interval: 1000
  log_every_n_steps: 50
strategy:
  sync_every_n_steps: 50

tuned:
  iid:
    any:
      lr_primal: 0.032
      lr_dual: 0.001
      beta: 0.01
      initial_batches: 30
      period: 100
      refresh_batches: 30
      anneal: 0.3
      half_life: 3000 # Constant steps lose stability once y has concentrated on a few samples.
    gt_srvr: {lr_primal: 0.008, lr_dual: 0.001}
    printed: {lr_primal: 0.02, lr_dual: 0.0001, lr_lagrange: 20.0}
