name: dream
_target_: lightning_vrlm.DREAM
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
rounds: 3
momentum: 0.0
scaling: null # β₂, for Adam's scaling
estimator:
  _target_: lightning_vrlm.optim.LooplessSPIDER
  probability: 0.05
  refresh_batches: ${tuned:refresh_batches}
  seed: ${seed}
