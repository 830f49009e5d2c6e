name: dm_hsgd
_target_: lightning_vrlm.DMHSGD
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
momentum: 0.0
scaling: null # β₂, for Adam's scaling
estimator:
  _target_: lightning_vrlm.STORM
  beta: ${tuned:beta}
  initial_batches: ${tuned:initial_batches}
