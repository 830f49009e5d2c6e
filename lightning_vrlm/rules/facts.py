"""What can be true of a run, as far as a rule depends on it."""

from collections.abc import Mapping
from enum import Enum, unique


@unique
class Fact(Enum):
    """Each value is the manual's wording."""

    # The module
    MINIMAX = "a `MinimaxModule`"
    ORDINARY = "an ordinary module"
    OPTIMIZER_HOOK = "`optimizer_step`, `optimizer_zero_grad`, `on_before_zero_grad` or `configure_gradient_clipping`"
    MANUAL_OPTIMIZATION = "manual optimization"
    LBFGS = "L-BFGS"
    REPEATED_CLOSURE = "an optimizer that calls its closure again, as SAM does"
    DATALOADER_ITER = "a `training_step` that takes `dataloader_iter`"
    HOOK_BEFORE_TRANSFER = "`on_before_batch_transfer`"
    TRAINING_BATCH_NORM = "BatchNorm in training mode"
    UNTRACKED_BATCH_NORM = "BatchNorm with `track_running_stats=False`"
    ROW_WEIGHTS = "a weight for each row, as in `SparseDRO` and `CVaR`"
    LOCAL_BATCHES = "a pass through `local_batches` or `trainer.train_dataloader`"
    EXACT_CONSTRAINT = "`FairnessConstrained`"
    OWN_GROUP_OBJECTIVE = "a group problem with its own `objective`"
    UNKNOWN_BASELINE = '`weights="robust"` with neither a `baseline` nor named classes'
    NETWORK_DUAL = "a game against a network with under 2,000 exchanges"
    UNSHARED_PARAMETER = "a parameter that is not shared"
    FREEZING = "freezing it during the run"
    HOOK_EDITS_PARAMETER = "a callback that changes a parameter"
    HOOK_EDITS_OWN_STATE = "a callback or a validation hook that changes an attribute in which the agents differ"
    COLLECTIVE_IN_STEP = "`averaged()`, `gather_parameters()` or `all_gather(sync_grads=True)` in a training step"
    UNCOPYABLE = "an attribute that `copy.deepcopy` cannot copy"

    # The method
    SEVERAL_GRADIENTS = (
        "a method with exact passes or further gradients: `SPIDER`, `GTDA`, `DGDMax`, `DSGDA`, `SREDA`, `SAPDPlus`, "
        "`Extragradient`, `AltGDAm`"
    )
    ONE_AGENT_METHOD = "`AccMDA`, `SREDA`, `SAPDPlus`, `AltGDAm` or `MinimaxPPA`"
    PRINTED_VRLM = "`VRLM(mix_dual=False)`"
    DGDMAX = "`DGDMax`"
    FIXED_BATCHES = "a method that goes back to fixed mini-batches, as `DSGDA` does"
    EXACT_PASS = "an exact pass over the data"

    # The Trainer
    OTHER_STRATEGY = "DDP, FSDP or another strategy"
    SCALER = "a gradient scaler, as in `16-mixed`"
    SYNC_BATCH_NORM = "`sync_batchnorm`"
    SHORT_SCHEDULE = "a `OneCycleLR` whose steps are not the run's"
    ACCUMULATION = "`accumulate_grad_batches`"
    MONITOR = "a callback or scheduler with a `monitor`"
    LR_FINDER = "`LearningRateFinder`"
    PRUNING = "`ModelPruning`"
    ACCUMULATION_SCHEDULER = "`GradientAccumulationScheduler`"
    TUNER = "a tuner, or `GradientAccumulationScheduler`"
    ASYNC_CHECKPOINTS = "`AsyncCheckpointIO`"
    REMOTE_PATH = "a remote path, such as `s3://`"

    # The strategy
    PRIVACY = "privacy"
    NO_PRIVACY = "a run without privacy"
    PARTICIPATION = "`participation`"
    UNEVEN_SEATS = "agents that do not divide evenly among the seats"
    SECURE_SUMS = "`secure_sums`"
    SHARED_NOISE = "privacy with `colluders`"
    FEW_HONEST = "under two agents beside the colluders"
    OTHER_GRAPH = "another graph than the complete one"
    SEVERAL_AGENTS = "several agents"
    SEVERAL_PROCESSES = "several processes"
    SEVERAL_MACHINES = "several machines"
    AGENTS_SHARE_A_PROCESS = "several agents in a process"
    PER_SITE_CHECKPOINTS = "per-site checkpoints"
    CHANGING_W = "a changing graph, `link_loss` or `gossip_every_n_steps`"
    INEXACT_TRACKING = "tracking on any but the complete graph"
    LOCAL_STEPS = "`gossip_every_n_steps`"
    COMPRESSION = "`compression`"
    MANY_LINKS = "a changing graph with over 16 links for an agent"
    LINK_LOSS = "`link_loss`"
    DIRECTED_GRAPH = "a directed graph"

    # The data
    UNLIKE_DATA = "agents whose data differ"
    SEVERAL_LOADERS = "several training loaders"
    PLAIN_LOADER = "a plain loader"
    OWN_BATCH_SIZES = "batch sizes that differ between agents, without `public_sizes`"
    OWN_ORDER = "a stream or a custom sampler"
    STREAM = "a stream of unknown length"
    PER_AGENT = "`PerAgent`"
    SEQUENTIAL_LOADERS = "a sequential `CombinedLoader` inside it"
    COMBINED_PER_AGENT = "a `CombinedLoader` of `PerAgent`s in evaluation"

    # The checkpoint
    RESUMING = "`ckpt_path`"
    PRIVATE_CHECKPOINT = "a checkpoint that was trained under privacy"
    OPEN_CHECKPOINT = "a checkpoint that was trained without privacy"
    OTHER_DATA = "resuming on other data"

    # A recipe
    TUNING = "`tune`"
    LAUNCHER = "torchrun or srun"
    INIT_FROM = "`init_from`"
    OWN_TASK = "a task of your own"
    BUILT_IN_OPTION = "`problem`, `model`, `partition` or `data`"
    OWN_OPTIMIZER = "a module that makes its own optimizer"
    ALGORITHM_OPTION = "`algorithm` or `schedule`"
    STOP_EARLY = "`stop_early`"
    IMAGES = "images on one machine"
    BY_SITE = "`partition=by_site`"
    REGRESSION = "a target with no classes"
    BY_LABEL = "a partition by label"
    FAIR_PROBLEM = "`problem=fair`"
    COX = "a Cox model"
    OTHER_PROBLEM = "another `problem` or `partition`"
    NAMED_SITES = "data or a plan that names the sites"
    OTHER_AGENT_COUNT = "another number of `agents`"

    # A consortium
    PLAN = "`vrlm-site`"
    LEDGER_OPTION = "`privacy.ledger`"
    TABLES_NOT_BY_SITE = "tables with another `partition` than `by_site`"
    WANDB = "`logger=wandb`"
    ABSENCES = "`min_sites` below the number of sites"
    NEEDS_ALL_SITES = 'a weight for each row, or `group="agent"`'
    JOINING = "`vrlm-joining`"
    NO_TABLES = "other data than tables"
    OTHER_WEIGHTING = "`data.group` or `problem`"


Facts = Mapping[Fact, object]
"""A fact holds if its value is true. If that is a text, a message may show it as `{name}`."""
