"""The training loader that Lightning sees: the agents' mini-batches as steps and epochs."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any, NamedTuple

from lightning_vrlm.data.draws import Draws
from lightning_vrlm.data.loader_feed import Mark
from lightning_vrlm.data.training import TrainingData


class Step(NamedTuple):
    position: int
    marks: dict[int, Mark]
    draws: list[Draws]
    item: Any
    opens_epoch: bool
    number: int


class TrainingLoader:
    """Yields one epoch of steps from `data`, and has a length unless there is a stream among them.

    Lightning reads a stream one step ahead. So a step is kept until it has been trained on: neither a new epoch nor a
    checkpoint may lose it.

    Args:
        pack: Turns the step's mini-batches into what is yielded.
        batches_per_step: The mini-batches in a step.
        count_epochs: Whether an epoch of streams must end. Finding its end takes a collective at every step.
        steps_before: Those of the run, which decide who takes part in the next.

    Attributes:
        waiting: The steps that have been drawn, but not trained on.
    """

    def __init__(
        self,
        data: TrainingData,
        pack: Callable[[list[Draws]], Any],
        batches_per_step: int,
        count_epochs: bool,
        steps_before: int = 0,
    ) -> None:
        self.data, self.given_loaders = data, data.given_loaders
        self._pack, self._batches_per_step, self._count_epochs = pack, batches_per_step, count_epochs
        self.waiting: deque[Step] = deque()
        self._drawn = steps_before
        self._given = 0  # of those, to Lightning
        self._epoch_start = data.position
        self._ahead: deque[int] = deque()  # After a resume, the positions to go to after each waiting step.

    def __len__(self) -> int:
        if self.data.length is None:
            raise TypeError("A stream has no length.")
        return -(-self.data.length // self._batches_per_step)

    def __iter__(self) -> Iterator[Any]:
        self.data.begin_epoch()
        for number in count() if self.data.length is None else range(len(self)):
            if self._given == len(self.waiting):
                self.waiting.append(self._draw())
            if (step := self.waiting[self._given]).opens_epoch and number:
                return
            self._given += 1
            yield step.item

    @property
    def current(self) -> Step | None:
        """The one that Lightning is training on."""
        return self.waiting[0] if self._given else None

    def look_ahead(self, steps: int) -> list[Step]:
        """The current step and the next ones, but no more than one pass. They are still trained on in their turn."""
        if self.data.length is not None:
            steps = min(steps, len(self))
        while len(self.waiting) < steps and not any(step.opens_epoch for step in islice(self.waiting, 1, None)):
            self.waiting.append(self._draw())
        return list(islice(self.waiting, steps))

    def trained(self) -> None:
        if self._given:
            self.waiting.popleft()
            self._given -= 1

    def rewind(self) -> None:
        """Lightning is about to throw away what it has read ahead."""
        self._given = 0

    @property
    def position(self) -> int:
        """Of the first mini-batch that has not been trained on."""
        return self.waiting[0].position if self.waiting else self.data.position

    @property
    def steps_before(self) -> int:
        """The run's steps before `position`."""
        return self.waiting[0].number if self.waiting else self._drawn

    def marks(self) -> dict[int, Mark]:
        """Where the local agents' own loaders stood at `position`."""
        return self.waiting[0].marks if self.waiting else self.data.marks()

    def place(self) -> dict[str, Any]:
        """What all agents share beside `position`. A large batch may have been drawn after a waiting step."""
        ahead = [step.position for step in self.waiting][1:] + [self.data.position] * bool(self.waiting)
        return {"epoch_start": self._epoch_start, "ahead": [*ahead, *self._ahead], "steps": self.steps_before}

    def return_to(self, place: dict[str, Any], marks: dict[int, Mark | None]) -> None:
        """Before the first draw of a resumed run."""
        self._epoch_start, self._ahead = place.get("epoch_start", self._epoch_start), deque(place.get("ahead", ()))
        self._drawn = place.get("steps", self._drawn)
        self.data.return_to(marks)

    def _draw(self) -> Step:
        data = self.data
        position, marks = data.position, data.marks()
        owners, self._drawn = data.owners(self._drawn), self._drawn + 1
        draws = [data.draw(owners) for _ in range(self._batches_per_step)]
        if opens_epoch := self._count_epochs and data.length is None and data.all_ended(self._epoch_start):
            self._epoch_start = data.position
        if self._ahead:
            data.position = max(data.position, self._ahead.popleft())
        return Step(position, marks, draws, self._pack(draws), opens_epoch, self._drawn - 1)
