# @package _global_
# Choose with --best val/worst_class_accuracy.
defaults:
  - around
  - _self_

tuned:
  iid:
    any: {centre_primal: 0.08, centre_dual: 0.001}
    vrlm_spider: {centre_primal: 0.032}
    vrlm_spider_printed: {centre_primal: 0.032}
    dposg: {centre_primal: 0.2}
    gt_srvr: {centre_primal: 0.008}
    erm: {centre_primal: 0.128}
  by_label:
    any: {centre_primal: 0.05}
    dposg: {centre_primal: 0.02}
    dm_hsgd: {centre_primal: 0.08}
    gt_srvr: {centre_primal: 0.005}
    erm: {centre_primal: 0.08}
