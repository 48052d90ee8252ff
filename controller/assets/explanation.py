"""What an asset is told of a plan, so that it can say in words why it does what it does."""

from dataclasses import dataclass

from controller.domain.arrays import Array, Mask
from controller.domain.plan import Plan

RUNNING_KW = 0.01
"""Less power than this counts as none."""
_SAME_PRICE = 1e-4


@dataclass(frozen=True)
class PlanContext:
    """The prices and limits that one node of the site meets in each slot of a plan."""

    plan: Plan
    times: list[str]
    """The local time of each slot's start, and of the last one's end."""
    buy: Array
    """With the goals' prices on top, since those decided which slot is better."""
    buy_words: list[str]
    sell_words: list[str]
    imports: Mask
    has_surplus: Mask
    is_held: Mask
    import_bound: list[str | None]
    """The limit that keeps the node from taking more, in words."""
    export_bound: list[str | None]

    def dearer_later(self, among: Mask) -> list[int | None]:
        """For each slot, the dearest later one `among`, if that is dearer than the slot itself."""
        return _best_later(self.buy, among)

    def cheaper_later(self, among: Mask) -> list[int | None]:
        return _best_later(-self.buy, among)

    def compared(self, slot: int, later: int) -> str:
        return f"{self.buy_words[slot]} now, {self.buy_words[later]} at {self.times[later]}"

    def why_now(self, slot: int, dearer: int | None) -> str | None:
        """Why energy that is needed later is taken in this slot."""
        if bound := self.export_bound[slot]:
            return f"taking the sun that {bound} would lose"
        if self.has_surplus[slot]:
            return f"using sun that would sell for {self.sell_words[slot]}"
        return None if dearer is None else self.compared(slot, dearer)


def _best_later(scores: Array, among: Mask) -> list[int | None]:
    values, is_among = scores.tolist(), among.tolist()
    found: list[int | None] = [None] * len(values)
    best = None
    for slot in reversed(range(len(values))):
        if best is not None and values[best] > values[slot] + _SAME_PRICE:
            found[slot] = best
        if is_among[slot] and (best is None or values[slot] >= values[best] - _SAME_PRICE):
            best = slot
    return found
