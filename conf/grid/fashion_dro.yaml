# @package _global_
# Choose with --best val/accuracy.
defaults:
  - around
  - _self_

tuned:
  iid:
    any: {centre_primal: 0.032, centre_dual: 0.001}
    dposg: {centre_primal: 0.05}
    gt_srvr: {centre_primal: 0.005}
    printed: {centre_primal: 0.02, centre_dual: 0.0001}
