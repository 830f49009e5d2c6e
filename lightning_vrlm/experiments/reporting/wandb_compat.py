"""Every use of a private name of `wandb` or `wandb-workspaces`. Each is pinned by a test."""

from typing import TYPE_CHECKING, Any

from wandb.sdk.lib import wbauth
from wandb.sdk.lib.service.service_connection import WandbApiFailedError

if TYPE_CHECKING:
    from wandb_workspaces.workspaces import Workspace

RequestError = WandbApiFailedError
"""What a request that the server refuses raises. It is not a `wandb.Error`."""


def has_credentials(base_url: str) -> bool:
    """Says whether W&B would find a key for this server, without a prompt or a request.

    The public `wandb.login` can answer this too, but may rewrite the user's settings file.
    """
    found = wbauth.authenticate_session(host=base_url, source="lightning-vrlm", prompt=False, update_session=False)
    return found is not None


def workspace_spec(workspace: "Workspace") -> dict[str, Any]:
    """Returns the spec that saving the workspace would send."""
    return workspace._to_model().spec.model_dump(mode="json", by_alias=True, exclude_none=True)
