# @package _global_
# The winners of fashion_fair's tuning, as compared in docs/paper.md. On random shards they lie close to instability.
tuned:
  iid:
    any: {lr_primal: 0.128, lr_dual: 0.001}
    vrlm_storm: {lr_primal: 0.128, lr_dual: 0.003}
    vrlm_spider: {lr_primal: 0.0512, lr_dual: 0.001}
    dposg: {lr_primal: 0.32, lr_dual: 0.001}
    dm_hsgd: {lr_primal: 0.128, lr_dual: 0.001}
    gt_srvr: {lr_primal: 0.008, lr_dual: 0.001}
    erm: {lr_primal: 0.256}
  by_label:
    vrlm_storm: {lr_primal: 0.03125, lr_dual: 0.001}
    vrlm_spider: {lr_primal: 0.032, lr_dual: 0.003}
    dposg: {lr_primal: 0.005, lr_dual: 0.001}
    dm_hsgd: {lr_primal: 0.05, lr_dual: 0.001}
    gt_srvr: {lr_primal: 0.008, lr_dual: 0.003}
    erm: {lr_primal: 0.08}
