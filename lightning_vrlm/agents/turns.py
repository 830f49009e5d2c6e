"""Running the same code for each agent of a process, one at a time, with places where they wait for each other.

A `training_step` may step its optimizers anywhere, and each step needs all agents' gradients. So every agent but the
first gets a thread to keep its place in. Only one ever runs, which makes the result repeatable.
"""

from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread
from typing import Any, NamedTuple, TypeVar

import torch

from lightning_vrlm import randomness

Own = TypeVar("Own")
Result = TypeVar("Result")
_FEW_THREADS = 4  # Up to so many agents keep a cuBLAS workspace each.
_OUT_OF_STEP = (
    "The agents did not step the same optimizers in the same order. Let no step depend on an agent's own data."
)


class _Waiting(NamedTuple):
    """An agent's answer when it has stopped in `Turns.meet`: where it waits, and the value that it brings."""

    place: Any
    own: Any
    complaint: str  # the error's message, if the other agents do not come to the same place


class _Abandoned(BaseException):
    """Unwinds an agent's work after another has failed."""


class _Worker:
    """The thread of one agent. It runs each of its `orders`, and answers None, an exception or `_Waiting`."""

    def __init__(self, device: torch.device) -> None:
        self.orders: SimpleQueue[Any] = SimpleQueue()
        self.answers: SimpleQueue[Any] = SimpleQueue()
        self.thread = Thread(target=self._serve, args=(device,), daemon=True)
        self.thread.start()

    def _serve(self, device: torch.device) -> None:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        # A GPU's backward passes would share one thread, in which an agent that waits would hold up all others.
        torch.autograd.set_multithreading_enabled(False)
        for work in iter(self.orders.get, None):
            try:
                work()
                self.answers.put(None)
            except BaseException as error:
                self.answers.put(error)


class Turns:
    """Runs the local agents' work one agent at a time.

    The first agent runs in the caller's thread. Whenever it waits or ends, each other agent runs up to the same point.

    Args:
        switch: Gives the module to the agent of that row. Its random stream and default dtype follow by themselves.

    Attributes:
        row: The agent whose turn it is.
        device: The device that the agents compute on.
        running: Whether several agents are taking turns.
        followers: Functions that are called like `switch`, to swap any further per-agent state.
    """

    def __init__(self, agents: int, switch: Callable[[int], None]) -> None:
        self.agents, self._switch = agents, switch
        self.device = torch.device("cpu")
        self.row, self.running = 0, False
        self.followers: list[Callable[[int], None]] = []
        self._workers: dict[int, _Worker] = {}
        self._streams: dict[int, Callable[[], None]] = {}
        # What each other agent goes on with: its work if it has not begun, {} while it waits in `meet`, and a list
        # that holds the meeting's result once there is one.
        self._next: dict[int, Any] = {}

    def run(self, first: Callable[[], Any], other: Callable[[int], Any]) -> Any:
        """Call `first()` for the first agent and `other(row)` for each other one. Returns the first agent's result."""
        self._workers = self._workers or {row: _Worker(self.device) for row in range(1, self.agents)}
        self._next = {row: (lambda row=row: other(row)) for row in self._workers}
        self.running = True
        self._dtypes = [torch.get_default_dtype()] * self.agents  # A precision plugin sets it within a step.
        try:
            with torch.autograd.set_multithreading_enabled(False):
                result = first()
            if waiting := next(filter(None, self._run_others()), None):
                raise RuntimeError(waiting.complaint)
            return result
        finally:
            for row in [row for row, order in self._next.items() if not callable(order)]:
                self._hand_over(row, _Abandoned())
            self._enter(0)
            self.running = False

    def meet(
        self, place: Any, own: Own, together: Callable[[list[Own]], Result], complaint: str = _OUT_OF_STEP
    ) -> Result:
        """Wait for all local agents, call `together` once on the values that they bring, and give each the result.

        Args:
            place: Names this point of the work. All agents must come with an equal one.
            own: The calling agent's value.
            complaint: The error's message if they do not.
        """
        if not self.running:
            return together([own])
        if self.row:
            worker = self._workers[self.row]
            worker.answers.put(_Waiting(place, own, complaint))
            order = worker.orders.get()
            if isinstance(order, _Abandoned):
                raise order
            return order[0]
        others = self._run_others()
        if any(each is None or each.place != place for each in others):
            raise RuntimeError(next((each.complaint for each in others if each and each.place != place), complaint))
        result = together([own, *(each.own for each in others)])
        self._next = {row: [result] for row in self._workers}
        return result

    def dismiss_others(self) -> bool:
        """Cancel the other agents' work if none of them has begun, and return whether it was cancelled."""
        if self.row or not all(map(callable, self._next.values())) or len(self._next) < len(self._workers):
            return False
        self._next, self.running = {}, False
        return True

    def close(self) -> None:
        for worker in self._workers.values():
            worker.orders.put(None)
            worker.thread.join(1)  # A thread that is still ending when Python exits aborts the process.
        self._workers = {}

    def _run_others(self) -> list[Any]:
        """Let each other agent run until it waits or ends. Returns a `_Waiting` or None for each."""
        answers = []
        try:
            for row in self._workers:
                answer = self._hand_over(row, self._next.pop(row)) if row in self._next else None
                answers.append(answer)
                if isinstance(answer, BaseException):
                    raise answer
                if answer:
                    self._next[row] = {}
        finally:
            self._enter(0)
        return answers

    def _hand_over(self, row: int, order: Any) -> Any:
        """Give an agent its turn with this order, and wait for its answer."""
        self._enter(row)
        self._workers[row].orders.put(order)
        try:
            return self._workers[row].answers.get()
        except BaseException:  # Ctrl+C: the module must not change hands while that agent runs.
            if isinstance(self._workers[row].answers.get(), _Waiting):
                self._next[row] = {}
            raise

    def _enter(self, row: int) -> None:
        """Switch the module, the random stream and the default dtype to that agent's."""
        if row != self.row:
            self._streams[self.row] = randomness.stream(self.device)
            self._dtypes[self.row] = torch.get_default_dtype()
            torch.set_default_dtype(self._dtypes[row])
            torch.clear_autocast_cache()  # It would give one agent's weights to the next.
            if self.device.type == "cuda" and self.agents > _FEW_THREADS:
                # cuBLAS keeps up to 32 MiB for each thread. Given back, one such block serves them all in turn.
                getattr(torch._C, "_cuda_clearCublasWorkspaces", lambda: None)()
            for switch in (self._switch, *self.followers):
                switch(row)
            if row in self._streams:
                self._streams[row]()
            self.row = row
