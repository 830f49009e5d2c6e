"""The base class of all methods: parameter groups, state and the step."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.directions import Direction
from lightning_vrlm.optim.oracle import Oracle, Pair
from lightning_vrlm.optim.sharing import without_personal_groups
from lightning_vrlm.optim.side import ProxMap, Side
from lightning_vrlm.optim.state import State
from lightning_vrlm.rules import Facts, refuse

Parameters = Tensor | dict[str, Any] | Iterable[Tensor] | Iterable[dict[str, Any]]


class Method(torch.optim.Optimizer):
    """The base class of the decentralized methods for min over x, max over y of (1/m) Σ f_i(x, y) + g(x) − h(y).

    A method is a `torch.optim.Optimizer` that takes its own gradients. Return it from the `configure_optimizers` of a
    `MinimaxModule`. Its `param_groups` list the primal groups first, each with its `"role"`. A group whose step size is
    0 from the start stays exactly where it is. If a schedule takes it to 0 later, the agents still mix it.

    In the methods' equations, each row of X and Y is one of the m agents, and W is the mixing matrix. G is the agents'
    gradient on their mini-batches B, D is an estimate of the local gradient, and V is a tracker of the global one. Px
    and Py are the proximal operators. A raised ⁻ or ⁺ marks the previous or the next value.

    **Adding a method.** This interface is provisional. Subclass `Method`, and write `update(state, oracle, gossip)`.
    The method then runs on any layout of agents and processes, and resumes exactly. Every tensor has the shape
    `[local agents, size]`, and what the oracle and the gossip return is yours to keep or overwrite.

    - `state` is a `State`, which holds the iterates `x` and `y`. To keep more, declare it in a subclass of `State` and
      set `state_type` to that, or assign it in `initialize`. Checkpoints hold it all.
    - `oracle` is an `Oracle`, which gives gradients, as in `oracle.gradient(state.point)`. All calls in a step share
      one mini-batch.
    - `gossip` is a `Gossip`, which multiplies by W, as in `mixed = gossip.exchange(x=state.x, y=state.y)`. Use the same
      names in every step. `Gossip.exchange` says what they mean.
    - `self.primal` and `self.dual` apply each group's step size and prox. They have `move(start, direction, out)`,
      `prox(rows, out)`, and `step(start, direction, out)`, which is both. The primal descends and the dual ascends.
      They leave the columns of frozen groups in `out` alone.

    A random torch tensor with one row per local agent, such as `torch.randn_like(state.x)`, takes each row from that
    agent's own stream. Any other draw, NumPy's and Python's included, is the same on every process, which suits a coin
    that all agents share. To take an `estimator`, subclass `VarianceReduced`.

    Args:
        primal: The parameters x, or torch-style groups of them. A group may set its own `lr` and `prox`. With
            `"shared": False` a group is personal: each agent has values of its own for it, which gossip never sends.
        dual: The parameters y, likewise, or `()` for plain minimisation.
        lr_primal: The primal step size ηx. At 0, x stays where it starts.
        lr_dual: The dual step size ηy. At 0, y stays where it starts. Leave it out if there is no dual.
        primal_prox: The proximal operator of g, the regulariser or constraint on x.
        dual_prox: The proximal operator of h, the regulariser or constraint on y.

    Attributes:
        state_type: The subclass of `State` that `update` is given.
        setting_names: The names of the attributes that hold the method's own arguments. The processes must agree on
            their values, and a resume compares them with the checkpoint's.
        remembers_absent_agents: Under partial participation, whether the gradients are corrected by the absent agents'
            last ones. A method that does not track gradients turns that off.
        direction: Turns the primal tracker into the direction of the step, for example with momentum. A subclass may
            set it before it calls this constructor.
        iterates: The local agents' state, once training has begun.
        oracle: Gives the gradients of the next step.
        before_update: Called in each step, once Lightning's hooks have run.
    """

    primal: Side
    dual: Side
    direction = Direction()
    state_type: type[State] = State
    setting_names: tuple[str, ...] = ()
    remembers_absent_agents = True
    before_update: Callable[[], None] | None = None

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        lr_primal: float,
        lr_dual: float | None = None,
        primal_prox: ProxMap | None = None,
        dual_prox: ProxMap | None = None,
    ) -> None:
        groups = _groups("primal", primal, lr_primal, primal_prox, self.direction.defaults)
        if not (isinstance(dual, tuple | list) and not dual):
            groups += _groups("dual", dual, lr_dual, dual_prox, {})
        roles: dict[Tensor, str] = {}
        for group in groups:
            for parameter in group["params"]:
                if roles.setdefault(parameter, group["role"]) != group["role"]:
                    raise ValueError(
                        f"A parameter of shape {tuple(parameter.shape)} is in both `primal` and `dual`. Put it in one: "
                        "a module's `self.parameters()` includes y, so pass `self.net.parameters()` as the primal."
                    )
        self._built = False
        self._proxes: dict[Tensor, ProxMap | None] = {}
        # Only a separable prox is passed on to groups that join later. Any other would give each its own constraint.
        given = {"primal": primal_prox, "dual": dual_prox}
        self._default_proxes = {role: p if getattr(p, "separable", True) else None for role, p in given.items()}
        self.logged: dict[str, Tensor | float] = {}
        super().__init__(groups, dict(self.direction.defaults))
        self._built = True
        for group in self.param_groups:
            self.direction.check(group)
        self.iterates: State | None = None
        self.oracle: Oracle | None = None
        self._gossip: Gossip | None = None
        self.lay_out()

    @property
    def label(self) -> str:
        """The method's name. A checkpoint resumes only under the label that wrote it."""
        return type(self).__name__

    @property
    def consensus_advice(self) -> str:
        """What to change when the agents' duals do not come together."""
        return "Lower `lr_dual`."

    def settings(self) -> dict[str, Any]:
        """The arguments that affect the results, and that the parameter groups do not carry into a checkpoint."""
        shared = ((number, group) for number, group in enumerate(self.param_groups) if group["shared"])
        proxes = {f"the prox of parameter group {number}": group.get("prox") for number, group in shared}
        return {f"`{name}`": getattr(self, name) for name in self.setting_names} | proxes

    def group_state(self, group: dict[str, Any]) -> dict[str, Any]:
        """A dict for the numbers that the method keeps for a group, the same on all agents. Checkpoints hold it."""
        return self.state[group["params"][0]]

    def facts(self) -> Facts:
        """What the table of refused combinations needs to know of a built-in method."""
        return {}

    def check(self, gossip: Gossip) -> None:
        """Raise if the method's own arguments do not suit this graph."""

    def prepare(self, gossip: Gossip) -> None:
        """Work out what depends on the graph, before the first step."""

    def initialize(self, state: Any) -> None:
        """Add the tensors that `state_type` does not declare, or that do not start at 0."""

    def update(self, state: Any, oracle: Oracle, gossip: Gossip) -> None:
        """Take one step for every local agent."""
        raise NotImplementedError(f"{type(self).__name__} must define `update(self, state, oracle, gossip)`.")

    def suit_privacy(self, steps: float, signal: float) -> dict[int, float]:
        """The factors, by group index, that adapt the default step sizes to a run under differential privacy.

        Args:
            steps: The length of the run.
            signal: The signal-to-noise ratio: a gradient of norm 1, over the noise that the whole run leaves in each
                entry of the mean gradient.
        """
        return {}

    def anneal(self, progress: float) -> None:
        """Decay the step sizes. It is called before each step of a run with no scheduler, as `progress` runs to 1."""

    def lasting(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        """Select the tensors of its saved state that an agent keeps when agents leave or join.

        The others start as at step 0. That restores two invariants over the agents who are now present: the trackers'
        mean is the estimates' mean, and the multipliers sum to 0.
        """
        return {name: saved[name] for name in ("x", "y", "momentum", "squares") if name in saved}

    def log(self, name: str, value: Tensor | float) -> None:
        """In `update`, log a number, or one per local agent. The mean over all agents appears as `method/<name>`."""
        if isinstance(value, Tensor) and self.iterates and value.numel() not in (1, len(self.iterates.x)):
            raise ValueError(f"`log` takes a number or one per local agent, but {name!r} has shape {value.shape}.")
        self.logged[f"method/{name}"] = value.flatten().clone() if isinstance(value, Tensor) else value

    def lay_out(self) -> None:
        """Rebuild `primal` and `dual`, which assign columns to the parameters that are trainable now."""
        for group in self.param_groups:  # A fine-tuning callback restores the groups without their prox.
            group.setdefault("prox", self._proxes.get(group["params"][0], self._default_proxes[group["role"]]))

        def side(role: str) -> Side:
            groups = [group for group in self.param_groups if group["role"] == role]
            like = (groups or self.param_groups)[0]["params"][0]
            return Side(role, groups, like, self.group_state)

        self.primal, self.dual = side("primal"), side("dual")

    def start(self, oracle: Oracle | None, gossip: Gossip, point: Pair | None = None) -> State:
        """Start every local agent from its row of `point`, or from the parameters' present values."""
        gossip.settle()
        refuse({**gossip.facts(), **self.facts()})
        self.check(gossip)
        self.prepare(gossip)
        self.oracle, self._gossip = oracle, without_personal_groups(gossip, self.primal, self.dual)
        agents = len(gossip.links.placement.local)
        x, y = point or (side.flatten().expand(agents, -1) for side in (self.primal, self.dual))
        self.iterates = self.state_type(x, y)
        self.initialize(self.iterates)
        return self.iterates

    def take_parameters(self) -> None:
        """Move every local agent to the parameters' present values."""
        if self.iterates:
            rows = len(self.iterates.x)
            self.iterates.x, self.iterates.y = (side.flatten().expand(rows, -1) for side in (self.primal, self.dual))

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run the closure, and then `update`. The Trainer calls it; a method cannot be stepped by hand."""
        if self.iterates is None or self.oracle is None or self._gossip is None:
            raise RuntimeError(
                f"{type(self).__name__} takes its own gradients, so it cannot be stepped by hand. "
                "Return it from the `configure_optimizers` of a `MinimaxModule`."
            )
        result = closure() if closure else None
        if self.before_update:
            self.before_update()
        for group in self.param_groups:
            check_step_size(group["role"], group["lr"])
        self.update(self.iterates, self.oracle, self._gossip)
        self.iterates.step += 1
        self._gossip.begin(self._gossip.step + 1)
        return result

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which needs its own `lr` and is primal unless it sets `role`.

        At the next step, the method's state starts afresh from the present iterates.
        """
        if self._built:
            if "lr" not in param_group:
                raise RuntimeError("A group that joins a method needs its own step size: set `lr`, or `lr=0` to wait.")
            role = param_group.get("role", "primal")
            settings = self.direction.defaults if role == "primal" else {}
            (param_group,) = _groups(role, param_group, param_group["lr"], self._default_proxes[role], settings)
        super().add_param_group(param_group)
        self._proxes[param_group["params"][0]] = param_group["prox"]

    def state_dict(self) -> dict[str, Any]:
        """The groups' settings and state. A prox is code, and stays out; checkpoints store `iterates` by agent."""
        saved = super().state_dict()
        saved["param_groups"] = [{k: v for k, v in group.items() if k != "prox"} for group in saved["param_groups"]]
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        saved_layout, own_layout = _layout(state_dict["param_groups"]), _layout(self.param_groups)
        if saved_layout != own_layout:
            raise ValueError(f"The saved parameter groups are {saved_layout}, but this method has {own_layout}.")
        # In place, because the sides and the schedulers hold on to these dicts.
        for group, saved in zip(self.param_groups, state_dict["param_groups"], strict=True):
            group.update({key: value for key, value in saved.items() if key != "params"})
            self.state[group["params"][0]] = dict(state_dict["state"].get(saved["params"][0], {}))

    def __getstate__(self) -> dict[str, Any]:
        # A scheduler patches `step` with a closure, and the oracle and the gossip belong to one process.
        return {
            **{k: v for k, v in vars(self).items() if k != "step"},
            **dict.fromkeys(("oracle", "_gossip", "before_update")),
        }


def _layout(groups: list[dict[str, Any]]) -> list[tuple[str, int]]:
    """Each group's kind and number of parameters, which a checkpoint must match."""
    return [
        (("" if group.get("shared", True) else "private ") + group["role"], len(group["params"])) for group in groups
    ]


def _groups(
    role: str, given: Parameters, lr: float | None, prox: ProxMap | None, settings: dict[str, Any]
) -> list[dict[str, Any]]:
    """Turn the user's `primal` or `dual` into checked parameter groups. `settings` are the direction's defaults."""
    check_step_size(role, lr)
    entries: list[Any] = [given] if isinstance(given, Tensor | dict) else list(given)
    if not entries or not all(isinstance(entry, dict) for entry in entries):
        entries = [{"params": entries}]
    if sum("prox" not in entry for entry in entries) > 1 and not getattr(prox, "separable", True):
        raise ValueError(
            f"{prox} couples its entries, so it cannot be the default of several {role} groups: each would get a "
            "constraint of its own. Merge the groups, or set `prox` in each one if that is what you mean."
        )
    groups = []
    for entry in entries:
        group = {"lr": lr, "prox": prox, "shared": True, **entry, "role": role}
        listed = [group["params"]] if isinstance(group["params"], Tensor) else list(group["params"])
        # Tied weights may be listed twice, and `named_parameters()` gives pairs.
        group["params"] = list(dict.fromkeys(item[1] if isinstance(item, tuple) else item for item in listed))
        if not group["params"]:
            raise ValueError(f"`{role}` has a group with no parameters. Was its iterator used up before?")
        ignored = {"weight_decay", "momentum", "betas"} & (group.keys() - settings.keys())
        if ignored:
            raise ValueError(
                f"A {role} group sets {sorted(ignored)}, which has no effect there. To regularise, set `prox`. "
                "Primal groups take `betas` and `weight_decay` in AdaptiveVRLM, and `momentum` if the method has one."
            )
        if not isinstance(group["shared"], bool):
            raise TypeError(f"A group's `shared` must be True or False, not {group['shared']!r}.")
        if isinstance(group["prox"], type) or not (group["prox"] is None or callable(group["prox"])):
            raise TypeError(
                f"The {role} prox must be a callable `(rows, step_size) -> rows` such as `prox.Simplex()`, "
                f"not {group['prox']!r}."
            )
        check_step_size(role, group["lr"])
        groups.append(group)
    return groups


def require_share(name: str, value: float) -> None:
    if not 0 < value <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, not {value}.")


def require_momentum(name: str, value: float) -> None:
    if not 0 <= value < 1:
        raise ValueError(f"{name} must be 0 or more and below 1, not {value}.")


def require_nonnegative(name: str, value: float) -> None:
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be a finite number of 0 or more, not {value}.")


def check_step_size(role: str, lr: Any) -> None:
    if isinstance(lr, str) or lr is None or not 0 <= lr < math.inf:
        raise ValueError(
            f"The step size `lr_{role}` must be a finite number of 0 or more, not {lr!r}. "
            "It is never negative: the method itself descends in the primal and ascends in the dual."
        )
