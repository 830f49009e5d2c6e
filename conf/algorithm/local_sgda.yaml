name: local_sgda
_target_: lightning_vrlm.LocalSGDA
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
proximal: 0.0 # above 0, it is FedProx
