# @package _global_
# Choose with --best val/accuracy.
defaults:
  - around
  - _self_

tuned:
  iid:
    any: {centre_primal: 0.05, centre_dual: 0.004}
    dposg: {centre_primal: 0.128}
    gt_srvr: {centre_primal: 0.008}
    printed: {centre_primal: 0.032, centre_dual: 0.0004}
