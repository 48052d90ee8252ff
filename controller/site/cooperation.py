"""The `[cooperation]` table: how much a site gives up for a flat total, and with which gateways it agrees on one."""

from datetime import time
from typing import Annotated, Self

from pydantic import Field, model_validator

from controller.site.fields import Name, Share, TimeOfDay
from drivers.common.tomlfile import Table, key_error

DEFAULT_LAMBDA = 0.5
MAX_PEERS = 200
Seconds = Annotated[float, Field(ge=0.1, le=7200)]


class CooperationTable(Table):
    """Cooperative scheduling: how homes choose their plans together, so that their total power is flat."""

    level: Share = Field(default=DEFAULT_LAMBDA, alias="lambda")
    """0 cares only for the total, and 1 only for the site's own goals."""
    lambdas: dict[Name, Share] = Field(default_factory=dict)
    """The lambda of each member that sets its own."""
    plans: Annotated[int, Field(ge=1, le=99)] = 19
    """How many candidate plans each member chooses from."""
    group: Name | None = None
    peers: Annotated[list[Name], Field(max_length=MAX_PEERS)] = Field(default_factory=list)
    """Site ids. The site's own may be among them, so that one list serves every gateway."""
    at: TimeOfDay = time(18)
    """The time of day at which the gateways begin to plan the next day."""
    join_s: Seconds = 300.0
    """From `at` until those that have no plans ready are left out."""
    wait_s: Seconds = 15.0
    """The silence after which a gateway counts as gone."""
    limit_s: Seconds = 600.0
    """From the end of `join_s` until the gateways give up."""

    @model_validator(mode="after")
    def _group_is_whole(self) -> Self:
        if self.peers and self.group is None:
            raise key_error("group", "is missing; give every gateway of the group the same name for it")
        if self.group is not None and not self.peers:
            raise key_error("peers", "is missing; list the site ids of the group's gateways")
        if self.limit_s < 6 * self.wait_s:
            raise key_error("limit_s", f"leaves no time to go on without a gateway; give {6 * self.wait_s:g} or more")
        return self
