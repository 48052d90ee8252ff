"""What every study is given, and what it returns. A study is a module with `run(inputs: Inputs) -> Study`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from controller.reports.html import Section
from controller.site.model import Site


@dataclass(frozen=True)
class Inputs:
    """What is None is left to the study, which then takes the paper's case."""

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
        return self.first_day or default, self.last_day or self.first_day or default


@dataclass(frozen=True)
class Study:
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
