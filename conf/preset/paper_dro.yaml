# @package _global_
# The paper's settings for sparse DRO: Algorithm 1 as printed, with constant steps. The paper gives a grid and not
# its winner, so this is one point of +grid=paper_dro. Its step sizes belong to a gradient without the factor n/|B|,
# and most of them diverge here.
defaults:
  - override /algorithm: vrlm_storm

paper:
  lr_dual: 0.0001
  ratio: 1.0 # ηx / ηy
problem:
  relative_lr_dual: false
schedule: {floor: 1.0, half_life: null}
tuned:
  preset:
    mix_dual: false
    lr_dual: ${paper.lr_dual}
    lr_primal: ${times:${paper.lr_dual},${paper.ratio}}
    lr_lagrange: 0.001
    beta: 0.01
    initial_batches: 30
    period: 100
    refresh_batches: 30
