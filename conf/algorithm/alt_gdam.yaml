# For one agent: add agents=1.
name: alt_gdam
_target_: lightning_vrlm.AltGDAm
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
beta: 0.25
gamma: 0.5
