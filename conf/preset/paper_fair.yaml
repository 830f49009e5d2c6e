# @package _global_
# The paper's settings for fair classification: Algorithm 1 as printed, with constant steps. The paper gives a grid
# and not its winner, so this is one point of +grid=paper_fair.
defaults:
  - override /algorithm: vrlm_storm

paper:
  lr_dual: 0.1
  ratio: 0.1 # ηx / ηy
schedule: {floor: 1.0, half_life: null}
tuned:
  preset:
    mix_dual: false
    lr_dual: ${paper.lr_dual}
    lr_primal: ${times:${paper.lr_dual},${paper.ratio}}
    lr_lagrange: 0.1
    beta: 0.1
    initial_batches: 30
    period: 100
    refresh_batches: 30
