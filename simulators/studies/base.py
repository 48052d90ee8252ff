"""What every study is given, and what it returns. A study is a module with `run(inputs: Inputs) -> Study`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

from controller.engine.engine import Engine
from controller.reports.html import Section
from controller.runtime.offline.start import engine_for
from controller.site.model import Site


@dataclass(frozen=True)
class Inputs:
    """What the user chose for a study. Where a field is None, the study takes the paper's case."""

    site: Site | None = None
    first_day: date | None = None
    last_day: date | None = None
    """Included. It is set whenever `first_day` is, and is the same for a single day."""
    seed: int = 1
    """Of whatever is generated."""
    on_progress: Callable[[str, float], None] = lambda task, share: None
    scheduler: str | None = None
    """The address of a Dask cluster, for `executor_for`."""
    plans: Path | None = None
    """A folder of candidate plans."""

    def days(self, default: date) -> tuple[date, date]:
        """The first and the last day."""
        return self.first_day or default, self.last_day or self.first_day or default

    def engine(self, site: Site, at_s: float) -> tuple[Engine, list[str]]:
        """An engine for the site that is studied, and warnings. Raises InputError if it has nothing to steer."""
        # The paper's case has no journal, and must not pick up one that lies in the working directory.
        engine, warnings = engine_for(site, at_s) if self.site else (Engine(site), [])
        if not engine.assets:
            raise site.error("devices", "there is none that can be steered; add one, or leave out --site")
        return engine, warnings


def dates_between(first: date, last: date) -> list[date]:
    """Both are included."""
    return [first + timedelta(days) for days in range((last - first).days + 1)]


@dataclass(frozen=True)
class Study:
    """What a study found, ready for the terminal, a page, JSON and CSV."""

    title: str
    lead: str
    """The finding, in a sentence or two."""
    sections: Sequence[Section]
    """The page shows all of each, and the terminal those that have a table."""
    document: Mapping[str, object]
    """For `--json`, which adds `study`, `title`, `lead` and `notes`."""
    notes: Sequence[str] = ()
    """What was generated, and which of the paper's figures cannot be compared."""
    records: Sequence[Mapping[str, object]] = ()
    """The rows of `--csv`. Without them it writes the sections' tables."""
