"""Answered messages, put back together as orders and awards through their revisions."""

from collections.abc import Iterable
from dataclasses import replace

from controller.domain.commitments import Commitment, Kind, Order


def as_granted(commitments: Iterable[Commitment], kind: Kind) -> list[Order]:
    """What the site promised. An award runs through its revisions just as an order does."""
    return _chained(c for c in _by_arrival(commitments, kind) if c.status != "rejected")


def as_requested(commitments: Iterable[Commitment]) -> list[Order]:
    """The orders at the power that the BSP asked for, whatever was answered."""
    calls: list[Commitment] = []
    before: dict[str, Commitment] = {}
    for c in _by_arrival(commitments, "order"):
        is_rejected = c.status == "rejected"
        earlier = before.get(c.request.id)
        if is_rejected and earlier and earlier.matters_until_s >= c.received_s:
            minimum = earlier.request.revision if earlier.status == "rejected" else earlier.request.revision + 1
            if c.request.revision < minimum:  # outdated, or a repeat with other terms
                continue
        is_too_late = is_rejected and c.request.end_s <= c.received_s
        before[c.request.id] = replace(c, power_kw=0.0 if is_too_late else c.request.power_kw)
        calls.append(before[c.request.id])
    return _chained(calls)


def _by_arrival(commitments: Iterable[Commitment], kind: Kind) -> list[Commitment]:
    return sorted((c for c in commitments if c.request.kind == kind), key=lambda c: (c.received_s, c.request.revision))


def _chained(commitments: Iterable[Commitment]) -> list[Order]:
    """An id that comes again after its end starts afresh."""
    chains: list[list[Commitment]] = []
    latest: dict[str, list[Commitment]] = {}
    for commitment in commitments:
        chain = latest.get(commitment.request.id)
        if chain is None or chain[-1].matters_until_s < commitment.received_s:
            chain = latest[commitment.request.id] = []
            chains.append(chain)
        chain.append(commitment)
    return [Order(tuple(chain)) for chain in chains]
