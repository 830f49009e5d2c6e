"""The consortium's tool: training on tables, between sites or on one machine, and what is published afterwards.

A `Job` of `experiments.runs` trains a `RecipeTask` on a `Deployment`. The task gives the module and the loaders. The
deployment gives the agents, the strategy and the run folder. This package has one of each: `table_task` is the task on
tables, and `sites` deploys a job on sites that have met, over the transport in `secure`.

A run on tables ends with the `analysis` and each site's `calibration`. The packages `report`, `scoring` and `joining`
run on one machine: they write the report, score new rows, and compare training together with training alone.
"""
