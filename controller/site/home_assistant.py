"""The `[home_assistant]` table. docs/owners/dashboard.md explains it."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from drivers.common.tomlfile import Table


def _prefix(text: str) -> str:
    if not re.fullmatch(r"[\w-]{1,64}(/[\w-]{1,64}){0,4}", text) or text.partition("/")[0] == "gridkeel":
        raise ValueError('should be a topic outside gridkeel/, without wildcards, such as "homeassistant"')
    return text


class HomeAssistantTable(Table):
    """With this table, the site announces itself to Home Assistant."""

    enabled: bool = True
    discovery_prefix: Annotated[str, AfterValidator(_prefix)] = "homeassistant"
    boost_minutes: Annotated[float, Field(ge=1, le=1440)] = 60.0
    """What a boost button asks for."""
