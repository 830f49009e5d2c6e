# The library's defaults, on every experiment.
name: vrlm_adaptive
_target_: lightning_vrlm.AdaptiveVRLM
lr_primal: null # measured by a probe of 100 steps
lr_dual: null # sets itself
dual_factor: null # multiplies the dual step; 0.05 while that sets itself
betas: null # [0.9, 0.99], or [0.5, 0.99] for a small model
eps: null
weight_decay: 0.0
estimator:
  _target_: lightning_vrlm.STORM
  beta: null # 1, or 0.1 with a weight per sample
  initial_batches: 1
