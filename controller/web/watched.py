"""Lets the dashboard hear what the daemon publishes, also while the broker is away."""

from collections.abc import Callable

from controller.messaging.connection import Connection
from controller.messaging.outbound import StatusDocument


class WatchedConnection(Connection):
    on_publish: Callable[[str, bytes], None] | None = None
    _notice: str | None = None
    _status: bytes | None = None

    def send(self, topic: str, payload: bytes, on_sent: Callable[[], None] | None = None) -> None:
        super().send(topic, payload, on_sent)
        if self.on_publish:
            self.on_publish(topic, payload)

    def show(self, topic: str, payload: bytes, *, retain: bool) -> None:
        if topic == "status":
            self._status, payload = payload, self._with_notice(payload)
        super().show(topic, payload, retain=retain)
        if self.on_publish:
            self.on_publish(topic, payload)

    def set_notice(self, notice: str | None) -> None:
        """What the web server has to say in the status."""
        was, self._notice = self._notice, notice
        if notice != was and self._status:
            self.show("status", self._status, retain=True)

    def _with_notice(self, payload: bytes) -> bytes:
        if self._notice is None or (status := StatusDocument.model_validate_json(payload)).state == "offline":
            return payload
        return status.model_copy(update={"notices": [*(status.notices or ()), self._notice]}).to_json()
