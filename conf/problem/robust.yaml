# Group DRO whose weights stay near the groups' shares of the rows.
defaults:
  - group_dro
  - _self_

weights: robust
mu: null # 0.5, or 0.1 with weights=worst
