# For one agent: add agents=1.
name: minimax_ppa
_target_: lightning_vrlm.MinimaxPPA
lr_primal: ${tuned:lr_primal}
lr_dual: ${tuned:lr_dual}
proximity: 0.1
theta: 0.5
descent_steps: 4
ascent_steps: 4
