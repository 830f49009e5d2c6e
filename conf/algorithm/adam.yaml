# Adam on the tracked mini-batch gradient, with the dual frozen at uniform. One agent makes it plain Adam.
defaults:
  - vrlm_adaptive
  - _self_

name: adam
lr_dual: 0.0
estimator:
  beta: 1.0
