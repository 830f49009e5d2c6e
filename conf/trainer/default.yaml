# Arguments of lightning.Trainer. Add any other with +trainer.NAME=VALUE.
accelerator: auto # the GPUs, else the CPU
devices: auto # one process per GPU or core, and no more than there are agents
num_nodes: 1
precision: 32-true # `quickest` is bf16-mixed where the device has instructions for it
max_steps: ${steps:500,150} # fewer under privacy
val_check_interval: 100 # steps
check_val_every_n_epoch: null
log_every_n_steps: ${rare_steps:${strategy.gossip_every_n_steps}}
num_sanity_val_steps: 0
gradient_clip_val: null
accumulate_grad_batches: 1
enable_progress_bar: true
enable_model_summary: false
