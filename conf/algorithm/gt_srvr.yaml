name: gt_srvr
_target_: lightning_vrlm.GTSRVR
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
momentum: 0.0
scaling: null # β₂, for Adam's scaling
estimator:
  _target_: lightning_vrlm.SPIDER
  period: ${tuned:period}
  refresh_batches: ${tuned:refresh_batches}
