"""A state machine whose estimates wait for later steps, and are revised by them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from dpfilter.results.estimate import Estimate, group_table, with_groups
from dpfilter_sdk import Study

from ..log.records import Published
from .state_machine import StateMachine


class SmoothingStateMachine(StateMachine):
    """One study holds throughout, so steps from before a retuning gain from hindsight too."""

    def __init__(self, study: Study, lag: int) -> None:
        super().__init__(study)
        self._filter.look_back(lag)
        self._lag = lag
        self._held: deque[Published] = deque()
        self._revised: dict[int, Estimate] = {}

    def _retune(self, text: str) -> None:
        pass

    def settled(self, published: Published | None) -> Iterator[Published]:
        """Take what `advance` has just returned, or None at the end. Gives the steps whose lag has passed."""
        self._held += [published] if published else []
        self._revised |= {
            self.done - ago: each for ago, each in self._filter.revised(everything=not published)
        }
        while self._held and (not published or self._held[0].first + self._lag <= self.done):
            first, last, estimate = self._held.popleft()
            if better := self._revised.pop(first, None):  # steps with nobody present have none
                # The flags stay, since only the state machine knows of lost reports.
                estimate = replace(estimate, value=better.value, covariance=better.covariance)
                if (table := group_table(estimate)) and (revised := group_table(better)):
                    estimate = with_groups(estimate, table._replace(value=revised.value, std=revised.std))
            yield Published(first, last, estimate)
