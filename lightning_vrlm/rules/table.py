"""The one table of refused combinations."""

from typing import NamedTuple

from lightning_vrlm.rules.facts import Fact as F


class Rule(NamedTuple):
    """A run of which all these facts hold is refused.

    Attributes:
        facts: The setting first, and last what the user should change.
        reason: It may have fields, of which `{name}` is the last fact's value.
        advice: The way out, which the manual shows too.
        particulars: Advice with fields, which only the error shows.
    """

    facts: tuple[F, ...]
    reason: str
    advice: str
    particulars: str = ""

    @property
    def message(self) -> str:
        return f"{self.reason} {self.advice} {self.particulars}".rstrip()


_ONE_GRADIENT = "Differential privacy allows one mini-batch gradient per step"
_OR_A_PROCESS_EACH = "or make `devices` equal to `agents`."
_TIED_TO_ONE_W = (
    "needs the same W in every step, since its multiplier Λ is tied to one. With a changing graph, `link_loss` or "
    "`gossip_every_n_steps` it would end far from the solution."
)

_MINIMAX = [
    Rule(
        (F.MINIMAX, F.OTHER_STRATEGY),
        "A MinimaxModule cannot train under {name}, since its agents keep different iterates.",
        "Pass `strategy=GossipStrategy(...)` to the Trainer, or use one device. In a notebook, give it "
        "`start_method='fork'`.",
    ),
    Rule(
        (F.MINIMAX, F.SCALER),
        "A gradient scaler skips steps and rescales gradients, which breaks the agents' running estimates.",
        "Use `precision='bf16-mixed'`, which needs none.",
    ),
    Rule(
        (F.MINIMAX, F.SEVERAL_PROCESSES, F.SYNC_BATCH_NORM),
        "`sync_batchnorm` needs an all-reduce in every step.",
        "Turn it off, or use GroupNorm.",
    ),
    Rule(
        (F.MINIMAX, F.OPTIMIZER_HOOK),
        "The method takes the whole step, so `{name}` would never be called.",
        "Remove it. Use a scheduler for a warm-up, a prox to constrain parameters, `Trainer(gradient_clip_val=...)` "
        "to clip, or `on_train_batch_end` for anything after a step.",
    ),
    Rule(
        (F.MINIMAX, F.LR_FINDER),
        "A MinimaxModule cannot train with LearningRateFinder, since it judges one step size by the objective's value, "
        "which says nothing when one side lowers it and the other raises it.",
        "Use `AdaptiveVRLM`, or `find_step_sizes`.",
    ),
    Rule(
        (F.MINIMAX, F.PRUNING),
        "A MinimaxModule cannot train with ModelPruning, since it swaps out parameters that the agents keep state for.",
        "For sparse weights, give the method `prox.L1` or `prox.GroupL1`; or prune before or after `fit`.",
    ),
    Rule(
        (F.MINIMAX, F.ACCUMULATION_SCHEDULER),
        "A MinimaxModule cannot train with GradientAccumulationScheduler, since a step takes a fixed number of "
        "mini-batches.",
        "Pass `Trainer(accumulate_grad_batches=k)`.",
    ),
    Rule(
        (F.MINIMAX, F.SEVERAL_LOADERS),
        "A MinimaxModule trains on one loader.",
        "Join the data sets, or return a `CombinedLoader` from the function that you give to `PerAgent`.",
    ),
    Rule(
        (F.UNSHARED_PARAMETER, F.FREEZING),
        "`{name}` is not shared, so freezing it would lose each agent's own values.",
        "Set its group's `lr` to 0 instead.",
    ),
]

_IN_ONE_PROCESS = [
    Rule(
        (F.AGENTS_SHARE_A_PROCESS, F.HOOK_EDITS_PARAMETER),
        "A hook changed `{name}`, but a process hosts several agents, and the change would reach only one.",
        "Make it within `trainer.strategy.averaged()`. Or give a MinimaxModule's method a prox, such as "
        "`prox.Box(-0.01, 0.01)`, and in an ordinary module use its own `on_train_batch_end`, which runs for "
        "each agent.",
    ),
    Rule(
        (F.ORDINARY, F.AGENTS_SHARE_A_PROCESS, F.HOOK_EDITS_OWN_STATE),
        "`{name}` differs between the agents, and was changed by a callback or a validation hook. Those run once in a "
        "process, so the change would suit only its first agent.",
        "Make the change in one of the module's own training hooks, or keep that value in an attribute of its own. "
        "A callback that only runs the model should do so within `trainer.strategy.averaged()`.",
    ),
    Rule(
        (F.ORDINARY, F.AGENTS_SHARE_A_PROCESS, F.UNCOPYABLE),
        "Each agent needs its own copy of `{name}`, but that cannot be copied: {error}.",
        f"Keep it in a callback, give its class a `__deepcopy__`, {_OR_A_PROCESS_EACH}",
    ),
    Rule(
        (F.ORDINARY, F.AGENTS_SHARE_A_PROCESS, F.COLLECTIVE_IN_STEP),
        "The agents of one process run this code one after another, so it cannot hold this collective.",
        f"Use a plain `self.all_gather`, move that to a callback, {_OR_A_PROCESS_EACH}",
    ),
    Rule(
        (F.ORDINARY, F.AGENTS_SHARE_A_PROCESS, F.SCALER),
        "A gradient scaler has one state for the whole process.",
        f"Use `precision='bf16-mixed'`, {_OR_A_PROCESS_EACH}",
    ),
    Rule(
        (F.ORDINARY, F.AGENTS_SHARE_A_PROCESS, F.SYNC_BATCH_NORM),
        "`sync_batchnorm` joins processes, not agents.",
        f"Turn it off, {_OR_A_PROCESS_EACH}",
    ),
    Rule(
        (F.ORDINARY, F.AGENTS_SHARE_A_PROCESS, F.DATALOADER_ITER),
        "A `dataloader_iter` yields only one agent's batches.",
        f"Take `batch` instead, {_OR_A_PROCESS_EACH}",
    ),
    Rule(
        (F.AGENTS_SHARE_A_PROCESS, F.COMBINED_PER_AGENT),
        "A `CombinedLoader` of `PerAgent`s could pair one agent's batch with another's.",
        "Turn it inside out: `PerAgent(lambda agent: CombinedLoader(...))`.",
    ),
]

_LINKS = [
    Rule(
        (F.SEVERAL_AGENTS, F.ONE_AGENT_METHOD),
        "{name} is a method for one agent, but there are several.",
        "Set `agents=1`, or take a decentralized method such as AdaptiveVRLM.",
    ),
    Rule(
        (F.CHANGING_W, F.PRINTED_VRLM),
        f"VRLM as printed {_TIED_TO_ONE_W}",
        "Set `mix_dual=True`, or use AdaptiveVRLM.",
    ),
    Rule((F.CHANGING_W, F.DGDMAX), f"DGDMax {_TIED_TO_ONE_W}", "Use AdaptiveVRLM, or VRLM with `mix_dual=True`."),
    Rule(
        (F.INEXACT_TRACKING, F.LBFGS),
        "L-BFGS needs all agents' mean loss and gradient several times a step.",
        "Pass `GossipStrategy('complete')`, with no compression or local steps. If the agents' data are IID, "
        "`track_gradients=False` lets each take its own step.",
    ),
    Rule(
        (F.LOCAL_STEPS, F.UNLIKE_DATA, F.NETWORK_DUAL),
        "The agents' data are heterogeneous, and the dual is a network. In {exchanges:.0f} exchanges each agent "
        "would end with a game of its own, and a GAN would lose most of its modes.",
        "Exchange more often, or train longer.",
        "Pass `gossip_every_n_steps={every}`, or `max_steps={steps}`.",
    ),
    Rule(
        (F.COMPRESSION, F.MANY_LINKS),
        "Compression on a changing graph keeps a copy of the model for each link, and in {name!r} an agent has {links} "
        "links over time. The most is {most}.",
        "Use 'one_peer', a sparser graph, or a fixed one without `link_loss`.",
    ),
    Rule(
        (F.PARTICIPATION, F.PRIVACY),
        "The privacy accounts suppose that every agent takes every step.",
        "Leave out `participation`, or lower the batch size.",
    ),
    Rule(
        (F.PARTICIPATION, F.UNSHARED_PARAMETER),
        "Under partial participation an agent takes over another's model, so it can have no parameter of its own.",
        "Share all parameters, or leave out `participation`.",
    ),
    Rule(
        (F.PARTICIPATION, F.OWN_ORDER),
        "An absent agent's loader cannot be set aside, because {name}.",
        "Give each agent a plain `DataLoader(dataset, batch_size)`, or leave out `participation`.",
    ),
    Rule(
        (F.PARTICIPATION, F.FIXED_BATCHES),
        "This method keeps a gradient for each of an agent's mini-batches, which another agent cannot take over.",
        "Choose another method, or leave out `participation`.",
    ),
    Rule(
        (F.PARTICIPATION, F.ORDINARY, F.UNEVEN_SEATS),
        "{name} agents would not all take part equally often, and an ordinary module's loss cannot make up for that.",
        "Choose a share such as 1/2 or 1/10, whose denominator divides the agents.",
    ),
    Rule(
        (F.PARTICIPATION, F.PLAN),
        "Real sites each run a process of their own, which cannot stand aside for a round.",
        "Leave out `participation`. To let sites come and go, lower `min_sites`.",
    ),
    Rule(
        (F.SECURE_SUMS, F.OTHER_GRAPH),
        "A secure sum is the mean over all agents, so it has no graph of its own.",
        "Leave out the `topology`, or name 'complete'.",
    ),
    Rule(
        (F.SECURE_SUMS, F.COMPRESSION),
        "A masked vector looks like noise, so it cannot be compressed.",
        "Leave out `compression`. Without `colluders`, `gossip_every_n_steps` saves bytes too.",
    ),
    Rule((F.SECURE_SUMS, F.LINK_LOSS), "The masks cancel only if every part arrives.", "Leave out `link_loss`."),
    Rule(
        (F.LINK_LOSS, F.DIRECTED_GRAPH),
        "`link_loss` needs links that go both ways with equal weights, and {name} is directed: a lost message would "
        "change the agents' sum.",
        "Use a graph such as 'ring' or 'random_matching'.",
    ),
]

_DATA = [
    Rule(
        (F.SEVERAL_AGENTS, F.PLAIN_LOADER, F.OWN_ORDER),
        "This loader cannot be divided among the agents, because {name}.",
        "Give each agent its own loader with `PerAgent(lambda agent: DataLoader(...))`.",
    ),
    Rule(
        (F.FIXED_BATCHES, F.OWN_ORDER),
        "This method goes back to fixed mini-batches, so it cannot read a stream or a loader with its own sampler.",
        "Give it a plain `DataLoader(dataset, batch_size)`.",
    ),
    Rule(
        (F.EXACT_PASS, F.STREAM),
        "A full pass over agent {agent}'s data is needed, but its loader is a stream of unknown length.",
        "Give the large batch a size, as in `SPIDER(period, refresh_batches=30)` or `STORM(beta, initial_batches=30)`, "
        "or give the stream a `__len__` if it ends.",
    ),
    Rule(
        (F.PER_AGENT, F.SEQUENTIAL_LOADERS),
        "A sequential `CombinedLoader` inside `PerAgent` would not say which loader a batch is from.",
        "Give the Trainer a list of `PerAgent`s to evaluate, or join the data sets with `ConcatDataset` to train.",
    ),
    Rule(
        (F.UNLIKE_DATA, F.UNTRACKED_BATCH_NORM),
        "The agents' data differ, and the BatchNorm `{name}` has `track_running_stats=False`, so each agent "
        "would train another function.",
        "Set that to True, so that their statistics can be pooled, or use GroupNorm. In a recipe, that is "
        "`model=small_cnn`.",
    ),
]

_PRIVACY = [
    Rule(
        (F.SHARED_NOISE, F.LOCAL_STEPS),
        "An agent's share of the noise hides its rows only within the sum of all, which is taken in every step.",
        "Leave out `gossip_every_n_steps`, or `colluders`.",
    ),
    Rule(
        (F.SHARED_NOISE, F.UNSHARED_PARAMETER),
        "With shared noise, all agents step along one sum, so none can train a parameter of its own.",
        "Share all parameters, or leave out `colluders`.",
    ),
    Rule(
        (F.SHARED_NOISE, F.FEW_HONEST),
        "Shared noise needs two agents beside the colluders, so {least} in all, and there may be only {name}.",
        "Lower `colluders` or leave it out. In a plan, raise `min_sites`.",
    ),
    Rule(
        (F.PRIVACY, F.TRAINING_BATCH_NORM),
        "The BatchNorm `{name}` mixes a batch's rows, so privacy cannot bound what one row does.",
        "Use GroupNorm or LayerNorm, as `model=small_cnn` does, or keep a pretrained one in `.eval()` mode.",
    ),
    Rule(
        (F.PRIVACY, F.ROW_WEIGHTS),
        "Under privacy there can be no weight for each row, since its gradient is that row's loss and nothing "
        "hides it.",
        "Weight groups of rows instead, as `GroupDRO` does. In a recipe, that is problem=fair or problem=group_dro.",
    ),
    Rule(
        (F.PRIVACY, F.SEVERAL_GRADIENTS),
        _ONE_GRADIENT + ", but {name}.",
        "Use `AdaptiveVRLM`, `DPOSG`, or a method with a `STORM` estimator and a number of `initial_batches`.",
    ),
    Rule(
        (F.PRIVACY, F.ORDINARY, F.MANUAL_OPTIMIZATION),
        f"{_ONE_GRADIENT}, so `training_step` must return its loss to an optimizer that takes one.",
        "In place of manual optimization with two sides, as in a GAN, write a `MinimaxModule`.",
    ),
    Rule((F.PRIVACY, F.LBFGS), f"{_ONE_GRADIENT}, but L-BFGS takes several.", "Use an optimizer such as Adam."),
    Rule(
        (F.PRIVACY, F.REPEATED_CLOSURE),
        f"{_ONE_GRADIENT}, but the optimizer has asked for a second one on the same rows.",
        "Use one that calls its closure once, such as Adam.",
    ),
    Rule(
        (F.PRIVACY, F.SHORT_SCHEDULE),
        "`{name}` may end before the run does, since under privacy an epoch's length follows from a noisy count.",
        "Give it `total_steps=self.trainer.estimated_stepping_batches`.",
    ),
    Rule(
        (F.PRIVACY, F.OWN_BATCH_SIZES),
        "Under privacy, batch sizes that differ between agents could give away their numbers of rows.",
        "Give all one `batch_size`. One that is larger than an agent's data takes all of its rows.",
    ),
    Rule(
        (F.PRIVACY, F.LOCAL_BATCHES),
        "Under privacy there is no exact pass over the rows, since whatever came of it would give them away.",
        "Pass the module what it needs from public knowledge, in place of calling `local_batches` or reading the "
        "loader.",
    ),
    Rule(
        (F.PRIVACY, F.EXACT_CONSTRAINT),
        "{name} meets its bound by exact passes over the rows, which privacy rules out.",
        "For a private model that serves each group, use `GroupDRO`.",
    ),
    Rule(
        (F.PRIVACY, F.OWN_GROUP_OBJECTIVE),
        "Under privacy, a group problem's `objective` is not called.",
        "Override `losses` instead.",
    ),
    Rule(
        (F.PRIVACY, F.UNKNOWN_BASELINE),
        'Under privacy, `weights="robust"` needs a `baseline`, or else classes and `class_names`.',
        "Pass one of them.",
    ),
    Rule(
        (F.PRIVACY, F.ORDINARY, F.HOOK_BEFORE_TRANSFER),
        "Under privacy, `on_before_batch_transfer` would see a whole batch, and could mix its rows.",
        "Move what it does to `on_after_batch_transfer`.",
    ),
    Rule(
        (F.PRIVACY, F.MONITOR),
        "Under privacy, nothing may act on {name}, since that would give the metric away.",
        "Remove the `monitor`. To choose a checkpoint, save several and score them on public data afterwards.",
    ),
    Rule(
        (F.PRIVACY, F.STOP_EARLY), "Under privacy, the rows' losses cannot decide when to stop.", "Remove `stop_early`."
    ),
    Rule(
        (F.PRIVACY, F.TUNER), "Privacy fixes the batch and the steps beforehand.", "Set them by hand.", "Remove {name}."
    ),
    Rule(
        (F.PRIVACY, F.ACCUMULATION),
        "Under privacy a step has one batch, whose rows are evaluated a few at a time whatever its size.",
        "Multiply the batch size by `accumulate_grad_batches`, and leave that out.",
    ),
    Rule(
        (F.PRIVACY, F.SEVERAL_LOADERS), "Under privacy a module trains on one loader.", "Join the data sets into one."
    ),
    Rule(
        (F.PRIVACY, F.OWN_ORDER),
        "Privacy must sample each row by itself, but cannot from this loader, because {name}.",
        "Give it a plain `DataLoader(dataset, batch_size)` of a data set that can be indexed.",
    ),
    Rule(
        (F.PRIVACY, F.SEVERAL_MACHINES, F.PLAIN_LOADER),
        "To divide a plain loader, the machines would have to compare their rows.",
        "Under privacy, give each agent its own with `PerAgent(lambda agent: DataLoader(...))`.",
    ),
]

_CHECKPOINTS = [
    Rule(
        (F.PER_SITE_CHECKPOINTS, F.ASYNC_CHECKPOINTS),
        "Per-site checkpoints delete the old parts once the new ones are written, which `AsyncCheckpointIO` does not "
        "wait for.",
        "Remove that plugin, or gather all state with `per_site_checkpoints=False`.",
    ),
    Rule(
        (F.PER_SITE_CHECKPOINTS, F.REMOTE_PATH),
        "Per-site checkpoints go to each machine's own disk, not to {name}.",
        "Name a local folder, or gather all state with `per_site_checkpoints=False`.",
    ),
    Rule(
        (F.NO_PRIVACY, F.PRIVATE_CHECKPOINT),
        "The checkpoint was trained under privacy, with {budget}, and one step without it would end that guarantee.",
        "Resume with the same privacy.",
        "{afresh}",
    ),
    Rule(
        (F.PRIVACY, F.OPEN_CHECKPOINT),
        "The checkpoint was trained without privacy, so no guarantee can cover the rows that it has seen.",
        "If those were public or other rows, start from its weights.",
        "{afresh}",
    ),
    Rule(
        (F.ROW_WEIGHTS, F.OTHER_DATA),
        "This run's data is not the checkpoint's: {changes}. But `{name}` has an entry for each of the earlier "
        "samples.",
        "Resume on the same data, in the same order.",
        "{afresh}",
    ),
]

_RECIPES = [
    Rule(
        (F.TUNING, F.PRIVACY),
        "Each trial would spend a budget of its own.",
        "Tune on public data, and pass the step sizes that you have found.",
    ),
    Rule(
        (F.TUNING, F.LAUNCHER),
        "The trials are jobs of their own, which a launcher's processes cannot start.",
        "Tune on one machine, and pass the step sizes that it prints.",
    ),
    Rule(
        (F.RESUMING, F.INIT_FROM),
        "A run has one starting point.",
        "Pass either `ckpt_path`, to resume, or `init_from`, to start afresh from its weights.",
    ),
    Rule(
        (F.OWN_TASK, F.BUILT_IN_OPTION),
        "`{name}` has no effect on a task of your own, which makes its module and loaders itself.",
        "Give its constructor an argument, and pass that as +task.NAME=VALUE.",
    ),
    Rule(
        (F.OWN_OPTIMIZER, F.ALGORITHM_OPTION),
        "The task's module makes its own optimizer, so `algorithm` and `schedule` have no effect.",
        "Leave them out, or return `task.algorithm(primal, dual)` from its `configure_optimizers`.",
    ),
    Rule((F.IMAGES, F.BY_SITE), "Only `data=tables` has sites.", "Choose another `partition`."),
    Rule((F.REGRESSION, F.BY_LABEL), "A regression has no labels to split by.", "Choose `partition=by_site` or `iid`."),
    Rule((F.REGRESSION, F.FAIR_PROBLEM), "The target has no classes to be fair to.", "Choose another `problem`."),
    Rule((F.COX, F.OTHER_PROBLEM), "A Cox model is trained by site.", "Leave out `problem=` and `partition=`."),
    Rule((F.NAMED_SITES, F.OTHER_AGENT_COUNT), "The {name} sites are the agents.", "Leave `agents` out."),
]

_CONSORTIA = [
    Rule((F.PLAN, F.TUNING), "The sites run one job, and no trials.", "Remove `tune` from the plan."),
    Rule((F.PLAN, F.RESUMING), "Each site finds its own checkpoints in `--out`.", "Remove `ckpt_path` from the plan."),
    Rule(
        (F.PLAN, F.LEDGER_OPTION),
        "Each site keeps its ledger in its own `--out`.",
        "Remove `privacy.ledger` from the plan.",
    ),
    Rule((F.PLAN, F.TABLES_NOT_BY_SITE), "A site's rows stay with it.", "Set `partition=by_site` in the plan."),
    Rule(
        (F.PLAN, F.PRIVACY, F.WANDB),
        "Under privacy a site's scores stay with it, so the plan cannot have `logger=wandb`.",
        "Remove that.",
    ),
    Rule(
        (F.ABSENCES, F.NEEDS_ALL_SITES),
        "{name}, so it needs all sites.",
        "Let no site be away.",
        "Set `min_sites: {sites}`.",
    ),
    Rule((F.JOINING, F.NO_TABLES), "This needs the sites' tables.", "Leave out `data=` and `+task`."),
    Rule(
        (F.JOINING, F.OTHER_WEIGHTING),
        "This compares ways to weight the sites.",
        "Leave out `data.group` and `problem=`.",
    ),
    Rule(
        (F.JOINING, F.PRIVACY),
        "This trains many times and pools the rows, which no budget covers.",
        "Leave out `privacy`.",
    ),
]

SECTIONS = {
    "A MinimaxModule": _MINIMAX,
    "Several agents in a process": _IN_ONE_PROCESS,
    "Methods and links": _LINKS,
    "Data": _DATA,
    "Privacy": _PRIVACY,
    "Checkpoints": _CHECKPOINTS,
    "Recipes": _RECIPES,
    "Consortia": _CONSORTIA,
}
RULES = [rule for rules in SECTIONS.values() for rule in rules]
