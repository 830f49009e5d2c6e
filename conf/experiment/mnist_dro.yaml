# @package _global_
# The paper's sparse DRO on MNIST.
defaults:
  - override /problem: dro
  - override /data: mnist
  - override /model: mlp
  - override /algorithm: vrlm_storm

name: mnist_dro
trainer:
  max_steps: 50000
  val_check_interval: 1000
  log_every_n_steps: 50
strategy:
  sync_every_n_steps: 50

tuned:
  iid:
    any:
      lr_primal: 0.03
      lr_dual: 0.006
      beta: 0.01
      initial_batches: 30
      period: 100
      refresh_batches: 30
      anneal: 0.3
      half_life: 10000 # Constant steps lose stability once y has concentrated on a few samples.
    dposg: {lr_primal: 0.08, lr_dual: 0.004}
    gt_srvr: {lr_primal: 0.008, lr_dual: 0.004}
    printed: {lr_dual: 0.0006, lr_lagrange: 20.0}
