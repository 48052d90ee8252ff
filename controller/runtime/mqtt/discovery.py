"""Announces the site to Home Assistant by MQTT discovery, and takes back what is gone."""

from functools import partial

from controller.domain.rate_limit import Rate
from controller.journal.journal import Journal
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.inbox import Route
from controller.site.model import Site

_NOTE = "discovery/topics"  # no device's id has a slash


class HomeAssistantDiscovery:
    """Publishes the site's entities. The journal keeps each one's topic until the broker has confirmed its removal."""

    def __init__(self, site: Site, journal: Journal, connection: BrokerConnection) -> None:
        self._journal, self._connection = journal, connection
        self._configs: dict[str, bytes] = {}
        self.routes: list[Route] = []
        table = site.home_assistant
        if table and table.enabled:
            from controller.wire.home_assistant import entities  # most sites never load it

            self._configs = {topic: entity.to_json() for topic, entity in entities(site, table).items()}
            birth_topic = f"{table.discovery_prefix}/status"
            connection.subscribe_absolute([birth_topic], qos=0)
            self.routes = [Route(birth_topic, self._on_birth, None, Rate(20), needs_plan=False, is_absolute=True)]
        known = set((journal.recall(_NOTE) or "").split())
        self._gone = known - self._configs.keys()
        if self._configs.keys() - known:
            self._save()
        for topic in sorted(self._gone):  # first, since a new prefix brings the same unique ids again
            connection.publish_absolute(topic, b"", partial(self._forget, topic))
        self._announce()

    def _on_birth(self, _topic: str, payload: bytes) -> None:
        if payload == b"online":
            self._announce()

    def _announce(self) -> None:
        for topic, payload in self._configs.items():
            self._connection.publish_absolute(topic, payload)

    def _forget(self, topic: str) -> None:
        if topic in self._gone:
            self._gone.remove(topic)
            if not self._gone:
                self._save()

    def _save(self) -> None:
        text = "\n".join(sorted({*self._configs, *self._gone}))
        self._journal.write(lambda store: store.save_note(_NOTE, text))
