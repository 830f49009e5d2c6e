# The library's defaults, on every experiment.
name: vrlm_adaptive
_target_: lightning_vrlm.AdaptiveVRLM
lr_primal: null # set from the model's size
lr_dual: null # sets itself
betas: [0.9, 0.99]
eps: null
weight_decay: 0.0
estimator:
  _target_: lightning_vrlm.STORM
  beta: 0.1
  initial_batches: 1
