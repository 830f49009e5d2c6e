_target_: lightning_vrlm.experiments.models.linear
