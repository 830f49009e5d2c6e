name: gt_da
_target_: lightning_vrlm.GTDA
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
ascent_steps: 3
batches: null # exact gradients, so a step reads all data ascent_steps + 1 times
