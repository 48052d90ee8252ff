"""The running activation, as telemetry sees it. The verdict comes from the journal, never from here."""

import json
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the reader needs only the columns
    from controller.engine.engine import Engine

COLUMNS = ("time_s", "baseline_kw", "target_kw", "metered_kw", "band_kw")
_MAX_ROWS = 480
_MARGIN_S = 60.0


class LiveTrace:
    """Samples baseline, target and meter from a minute before an order until a minute after it."""

    def __init__(self, engine: "Engine") -> None:
        self._engine = engine
        self._rows: list[str] = []
        self._step_s = self._sampled_s = self._ordered_s = 0.0

    def sample(self, now_s: float) -> None:
        engine, position = self._engine, self._engine.position
        near = [order for order in engine.book.in_force("order", now_s) if order.request.first_s < now_s + _MARGIN_S]
        if abs(now_s - self._ordered_s) > _MARGIN_S:
            if not near:
                return
            self._rows, self._step_s = [], 0.0  # a new activation
        if near:
            self._ordered_s = now_s
        if abs(now_s - self._sampled_s) < self._step_s:
            return
        meter = engine.meters.sample
        at_s = now_s if meter is None else meter.at_s
        baseline_kw = engine.baseline.at(at_s)
        target_kw = None if baseline_kw is None else baseline_kw + position.ordered_kw(at_s)
        band_kw = position.rules.tolerance * sum(order.power_kw for order in near)
        row = at_s, baseline_kw, target_kw, engine.settlement_kw, band_kw
        self._rows.append(json.dumps([None if value is None else round(value, 3) for value in row]))
        self._sampled_s = now_s
        if len(self._rows) > _MAX_ROWS:  # however long it runs, it stays this small
            self._rows = self._rows[::2]
            self._step_s = (at_s - json.loads(self._rows[0])[0]) / len(self._rows)

    def to_json(self) -> bytes:
        return f'{{"columns":{json.dumps(COLUMNS)},"rows":[{",".join(self._rows)}]}}'.encode()
