name: extragradient
_target_: lightning_vrlm.Extragradient
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
