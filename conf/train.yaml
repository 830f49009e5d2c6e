# The default run: fair classification of the bundled digits. An experiment overlays it, and
# +task._target_=FILE.CLASS puts your own task in place of the problem, model, data and partition.
defaults:
  - _self_
  - problem: fair
  - model: mlp
  - data: digits
  - partition: iid
  - algorithm: vrlm_adaptive
  - topology: default
  - trainer: default
  - logger: csv

name: ${task_or:digits_fair}
seed: 0
agents: null # 8, or the size of a topology file
ckpt_path: null # resume this checkpoint
init_from: null # start afresh from this checkpoint's averaged weights
save_every_n_steps: ${private:10,1000} # Under privacy, a lost step cannot be taken again.
cpu_notice: null
diagnostics: true # at each evaluation; they take two passes over the training data
evaluate_untrained: true # so that the curves begin at step 0
tune: null # a validation metric, such as val/accuracy, by which each method's step sizes are chosen before it runs
tuning:
  trials: 12 # for each method
  steps: null # of a trial; by default the run's
  goal: null # min or max; by default max for an accuracy and its kin
sweep_metric: null # what a job returns to a sweeper: val/loss with a validation split, else train/primal_objective

# The primal step size is multiplied by 1 / (1 + step / half_life), and by a cosine that falls from 1 to `floor`
# over the last share `anneal` of the horizon. floor=1 and half_life=null keep it constant.
schedule:
  horizon: ${trainer.max_steps}
  anneal: ${tuned:anneal,1.0}
  floor: 0.01
  half_life: ${tuned:half_life,null}

# Differential privacy for each agent's rows. docs/privacy.md describes these.
privacy:
  epsilon: null
  delta: null
  clip: null # 1
  loss_bound: null # 2
  noise_multiplier: null # by default the least that lets the run reach its end
  public_sizes: null # false
  colluders: null # how many sites may pool what they know, if they are to share the noise
  ledger: null # by default privacy/ in the run folder, or a resumed checkpoint's

strategy:
  compression: null # bf16, int8, int4, sign, or a top-k with its share such as topk:0.1
  gossip_every_n_steps: 1
  link_loss: 0
  participation: 1 # the share of the agents that take part in a round
  secure_sums: null # true or false. By default only in a plan on tables, with three sites or more.
  gossip_rounds: 1
  gossip_timeout: 600
  sync_every_n_steps: ${rare_steps:${.gossip_every_n_steps}} # 20, or every fourth exchange if that is rarer
  batch_agents: null

# The other algorithms' defaults, by partition and algorithm. `iid` and `any` stand in for those that are not listed,
# and `printed` is VRLM with algorithm.mix_dual=false.
tuned:
  iid:
    any: {mix_dual: true, lr_primal: 0.2, lr_dual: 0.003, beta: 0.1, initial_batches: 1, period: 20, refresh_batches: 6}
    gt_srvr: {lr_primal: 0.05}
    printed: {lr_lagrange: 0.2}

hydra:
  job:
    chdir: false
  run:
    dir: outputs/${name}/${stamp:"${now:%Y-%m-%d_%H-%M-%S_%f}"}
  sweep:
    dir: multirun/${name}/${stamp:"${now:%Y-%m-%d_%H-%M-%S_%f}"}
