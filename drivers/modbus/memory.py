"""What a driver must still know about its device after a crash."""

from typing import Annotated

import structlog
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from drivers.modbus.codec import Words
from drivers.modbus.schema import ProfileFile
from drivers.signals import DeviceStateStore, Timer

log = structlog.get_logger()

_DAY_S = 86_400.0


class DeviceHistory:
    """When things happened in the last day, on the monotonic clock."""

    def __init__(self) -> None:
        self.events: dict[str, list[float]] = {}

    def of(self, name: str, now_s: float) -> list[float]:
        return [at_s for at_s in self.events.get(name, []) if at_s > now_s - _DAY_S]

    def add(self, name: str, now_s: float) -> None:
        self.events[name] = [*self.of(name, now_s), now_s]


class _Note(BaseModel):
    """What is stored. Times count from its writing, and not while the gateway is off, which errs on the safe side."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    title: str
    kind: str
    control: Annotated[int, Field(ge=0)] | None
    saved: dict[str, tuple[Annotated[int, Field(ge=0, le=0xFFFF)], ...]]
    ours: dict[str, list[float]]
    override_left_s: float | None
    ages_s: dict[str, list[Annotated[float, Field(ge=0)]]]


class DeviceMemory:
    """The part of a driver's state that is saved as a note, and read back at the next start."""

    def __init__(
        self, device_id: str, file: ProfileFile, timer: Timer, state_store: DeviceStateStore | None, dry_run: bool
    ) -> None:
        self.control: int | None = None
        """The index of the profile's [[control]] table by which the device is held."""
        self.saved: dict[str, Words] = {}
        """The owner's settings."""
        self.ours: dict[str, list[float]] = {}
        """For each point that an occupant can change: the values that do not count as their change, newest last."""
        self.overridden_until_s: float | None = None
        self.history = DeviceHistory()
        self._device_id = device_id
        self._file = file
        self._timer = timer
        self._state_store = None if dry_run else state_store
        if state_store and file.control and (text := state_store.recall(device_id)):
            self._recall(text, state_store)
        self._persisted: str | None = self._state()

    @property
    def is_held(self) -> bool:
        """Whether the device may be acting on something that we wrote."""
        return self.control is not None

    async def persist(self) -> bool:
        """Save the state if it has changed, and say whether it would now survive a crash."""
        if self._state_store is None or (state := self._state()) == self._persisted:
            return True
        now_s = self._timer.monotonic()
        until_s = self.overridden_until_s
        ages_s = {name: [max(now_s - s, 0.0) for s in self.history.of(name, now_s)] for name in self.history.events}
        note = _Note(
            title=self._file.title,
            kind=self._file.kind,
            control=self.control,
            saved=self.saved,
            ours=self.ours,
            override_left_s=None if until_s is None else until_s - now_s,
            ages_s=ages_s,
        )
        is_saved = await self._state_store.note(self._device_id, note.model_dump_json())
        if not is_saved and self._persisted is not None:
            log.warning("device_note_not_saved", device=self._device_id)
        self._persisted = state if is_saved else None
        return is_saved

    def _state(self) -> str:
        return repr((self.control, self.saved, self.ours, self.overridden_until_s, self.history.events))

    def _recall(self, text: str, state_store: DeviceStateStore) -> None:
        try:
            note = _Note.model_validate_json(text)
        except ValidationError:
            log.warning("device_note_ignored", device=self._device_id, reason="it is damaged")
            state_store.report_unreadable(self._device_id, "it is damaged")
            return
        if not self._fits(note):
            log.warning("device_note_ignored", device=self._device_id, reason=f'it is about a "{note.title}"')
            return
        now_s = self._timer.monotonic()
        self.control = note.control
        self.saved = dict(note.saved)
        self.ours = dict(note.ours)
        self.overridden_until_s = None if note.override_left_s is None else now_s + note.override_left_s
        self.history.events = {name: [now_s - age_s for age_s in ages_s] for name, ages_s in note.ages_s.items()}

    def _fits(self, note: _Note) -> bool:
        """One device's settings must never be written to another that has taken over its id."""
        file = self._file
        return (
            (note.title, note.kind) == (file.title, file.kind)
            and (note.control or 0) < len(file.control)
            and all(name in file.points and file.points[name].size == len(words) for name, words in note.saved.items())
        )
