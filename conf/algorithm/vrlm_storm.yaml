name: vrlm_storm
_target_: lightning_vrlm.VRLM
mix_dual: ${tuned:mix_dual} # false is Algorithm 1 as printed
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
lr_lagrange: ${tuned:lr_lagrange} # null with mix_dual, which picks it
smoothness: null
momentum: 0.0
scaling: null # β₂, for Adam's scaling
estimator:
  _target_: lightning_vrlm.STORM
  beta: ${tuned:beta}
  initial_batches: ${tuned:initial_batches}
