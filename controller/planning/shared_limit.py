"""A limit on several devices together. Plans keep it, and so must every call on the capacity that they hold."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller.domain.algebra import Expr
from controller.domain.commitments import Direction


@dataclass(frozen=True, slots=True)
class SharedLimit:
    """A connection, one phase of a fuse, an inverter, or what a house rule leaves."""

    shares: Mapping[str, float]
    """The share of each device's power that counts against it."""
    room: Mapping[Direction, Expr]
    """How far the devices together may move from the plan. A direction without a limit is left out."""
