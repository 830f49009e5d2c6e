_target_: lightning_vrlm.problems.GroupDRO
weights: worst # or robust, equal or size
baseline: null # a loss for each group, in the order in which they are printed
mu: 0.1
l1: 0.0
l2: null # 1 / the training rows, and twice that for two classes, as in scikit-learn's logistic regression
relative_lr_dual: false
