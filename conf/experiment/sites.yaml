# @package _global_
# Group DRO on the sites' own tables. Set data.root and data.target.
defaults:
  - override /problem: group_dro
  - override /data: tables
  - override /partition: by_site
  - override /model: linear

name: sites
trainer:
  max_steps: 1000
  val_check_interval: 250
  devices: 1 # A step of so small a model is quicker than a message between processes.
