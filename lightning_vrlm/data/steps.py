"""The training loader that Lightning sees: the agents' mini-batches as steps and epochs."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any, NamedTuple

from lightning_vrlm.data.draws import Draws
from lightning_vrlm.data.loader_feed import Mark
from lightning_vrlm.data.training import TrainingData


class Step(NamedTuple):
    """One step's data, and where the loaders stood before it was drawn.

    Attributes:
        position: The mini-batches that each agent had drawn before.
        marks: Where the local agents' own loaders stood then.
        draws: The step's mini-batches.
        item: What Lightning gets: the packed `draws`.
        opens_epoch: Whether all agents' streams have ended, so that this step belongs to the next epoch.
        number: The run's steps before this one.
    """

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
        steps_before: The steps that the run has taken, whose number decides which agents take part in the next.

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
        self._given = 0  # how many of the waiting steps Lightning has been given
        self._epoch_start = data.position
        self._ahead: deque[int] = deque()  # After a resume, the positions to go to after each waiting step.

    def __len__(self) -> int:
        if self.data.length is None:
            raise TypeError("A stream has no length.")
        return -(-self.data.length // self._batches_per_step)

    def __iter__(self) -> Iterator[Any]:
        self.data.begin_epoch()
        numbers = count() if self.data.length is None else range(len(self))
        for number in numbers:
            if self._given == len(self.waiting):
                self.waiting.append(self._draw())
            step = self.waiting[self._given]
            if step.opens_epoch and number:
                return
            self._given += 1
            yield step.item

    @property
    def current(self) -> Step | None:
        """The step that Lightning is training on."""
        return self.waiting[0] if self._given else None

    def look_ahead(self, steps: int) -> list[Step]:
        """The current step and the next ones, but no more than one pass. They are still trained on in their turn."""
        if self.data.length is not None:
            steps = min(steps, len(self))
        while len(self.waiting) < steps and not any(step.opens_epoch for step in islice(self.waiting, 1, None)):
            self.waiting.append(self._draw())
        return list(islice(self.waiting, steps))

    def trained(self) -> None:
        """Drop the current step, now that it has been trained on."""
        if self._given:
            self.waiting.popleft()
            self._given -= 1

    def rewind(self) -> None:
        """Yield the waiting steps again, since Lightning is about to throw away what it has read ahead."""
        self._given = 0

    @property
    def position(self) -> int:
        """The position of the first mini-batch that has not been trained on."""
        return self.waiting[0].position if self.waiting else self.data.position

    @property
    def steps_before(self) -> int:
        """The run's steps before `position`."""
        return self.waiting[0].number if self.waiting else self._drawn

    def marks(self) -> dict[int, Mark]:
        """Where the local agents' own loaders stood at `position`."""
        return self.waiting[0].marks if self.waiting else self.data.marks()

    def place(self) -> dict[str, Any]:
        """What a checkpoint needs beside `position` and `marks`. It is the same for all agents.

        `ahead` has the position after each waiting step, since a large batch may have been drawn in between.
        """
        ahead = [step.position for step in self.waiting][1:]
        if self.waiting:
            ahead.append(self.data.position)
        return {"epoch_start": self._epoch_start, "ahead": [*ahead, *self._ahead], "steps": self.steps_before}

    def return_to(self, place: dict[str, Any], marks: dict[int, Mark | None]) -> None:
        """Restore what `place` and `marks` returned, before the first draw of a resumed run."""
        self._epoch_start = place.get("epoch_start", self._epoch_start)
        self._ahead = deque(place.get("ahead", ()))
        self._drawn = place.get("steps", self._drawn)
        self.data.return_to(marks)

    def _draw(self) -> Step:
        data = self.data
        position, marks = data.position, data.marks()
        owners = data.owners(self._drawn)
        self._drawn += 1
        draws = [data.draw(owners) for _ in range(self._batches_per_step)]
        opens_epoch = self._count_epochs and data.length is None and data.all_ended(self._epoch_start)
        if opens_epoch:
            self._epoch_start = data.position
        if self._ahead:
            data.position = max(data.position, self._ahead.popleft())
        return Step(position, marks, draws, self._pack(draws), opens_epoch, self._drawn - 1)
