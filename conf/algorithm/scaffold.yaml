name: scaffold
_target_: lightning_vrlm.SCAFFOLD
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
