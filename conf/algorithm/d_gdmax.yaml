name: d_gdmax
_target_: lightning_vrlm.DGDMax
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
lr_lagrange: null # picked from lr_dual
ascent_steps: 5
batches: null # exact gradients, so a step reads all data ascent_steps + 1 times
