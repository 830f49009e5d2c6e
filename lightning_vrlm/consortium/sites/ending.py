"""Ending a run with one result, whichever site is lost at whichever moment.

A site first stores the result as `proposal.pt`, and publishes it only once it has heard that all members have. Any
later meeting has one of those members in it. So if a meeting finds a proposal, some absent site may have published it,
and the meeting confirms that one and computes no other. Of several, it takes the latest meeting's. This is Paxos's
rule.

If a site is lost after the last step and no member holds a proposal, the others repeat the final fit and the scores
without it.
"""

import json
import os
from typing import Any

from lightning_vrlm.checkpoints.files import AtomicCheckpointIO
from lightning_vrlm.consortium.sites import results
from lightning_vrlm.consortium.sites.results import Result
from lightning_vrlm.consortium.sites.site_record import SiteRecord
from lightning_vrlm.experiments.runs.folder import RunFolder
from lightning_vrlm.transport.team import Team

PROPOSAL = "proposal.pt"


class Ending:
    """One meeting's part in ending the run. Making it, and each method, is a collective.

    Making it gives the meeting a number above that of any earlier meeting of its members.

    Args:
        question: The run's id and its `max_steps`. Each such pair has one result.
    """

    def __init__(self, folder: RunFolder, record: SiteRecord, team: Team, question: tuple[str, int]) -> None:
        self._folder, self._team = folder, team
        self._question = list(question)
        self._own = _proposal(folder) if _proposal(folder).get("question") == self._question else {}
        reports = team.gather((record.meeting, self._own.get("meeting", 0)))
        self._meeting = record.meeting = 1 + max(meeting for meeting, _ in reports)
        self._proposed = [proposed for _, proposed in reports]
        with team.together():
            record.save()

    def confirm_earlier(self, own: dict[str, Any]) -> Result | None:
        """Publish what an earlier meeting has proposed, if one has. `own` has this site's keys of the summary."""
        if not any(self._proposed):
            return None
        latest = self._proposed.index(max(self._proposed))
        result = self._team.broadcast(self._own.get("result", {}), latest)
        self._confirm(result, _own_summary(self._own, result), own)
        return result

    def confirm(self, summary: dict[str, Any]) -> None:
        """Publish what this meeting has computed. The folder holds all of it but the `summary`."""
        summary["result"] = self._team.broadcast(os.urandom(8).hex())
        plain = json.loads(json.dumps(summary))  # NumPy's numbers would need a pickle.
        self._confirm(results.of(self._folder, plain), plain, {})

    def _confirm(self, result: Result, summary: dict[str, Any] | None, own: dict[str, Any]) -> None:
        proposal = {"question": self._question, "meeting": self._meeting, "result": result, "summary": summary}
        with self._team.together():  # Leaving this block means that all members have stored the proposal.
            AtomicCheckpointIO().save_checkpoint(proposal, self._folder.path / PROPOSAL)
        publish(self._folder, result, own)

    def acknowledge(self) -> None:
        """Wait until all members have published. If this raises, the site stays to offer the result."""
        self._team.barrier()


def publish(folder: RunFolder, result: Result, own: dict[str, Any]) -> None:
    """Make the result this folder's, and remove the proposal.

    A site that has helped to compute the result keeps its own scores, and its state for a longer run.
    """
    if summary := _own_summary(_proposal(folder), result):
        folder.summarize(summary)
    else:
        results.write(folder, result, own)
    (folder.path / PROPOSAL).unlink(missing_ok=True)


def _proposal(folder: RunFolder) -> dict[str, Any]:
    path = folder.path / PROPOSAL
    return AtomicCheckpointIO().load_checkpoint(path, weights_only=True) if path.exists() else {}


def _own_summary(proposal: dict[str, Any], result: Result) -> dict[str, Any] | None:
    """The summary that this site stored with its proposal, if that proposal is of this result."""
    summary = proposal.get("summary")
    return summary if summary and summary["result"] == result["summary"].get("result") else None
