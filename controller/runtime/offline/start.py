"""What commands that run without the daemon start from."""

import sqlite3
from contextlib import closing

from controller.engine.engine import Engine
from controller.journal.journal import journal_path
from controller.journal.store import Store
from controller.series.download import download
from controller.site.model import Site
from drivers.common.errors import InputError


def engine_for(site: Site, now_s: float) -> tuple[Engine, list[str]]:
    """An engine with what the site's daemon has learned and each URL fetched once, and warnings of what failed."""
    engine, warnings = Engine(site), []
    if (path := journal_path(site)).exists():
        try:
            with closing(Store(path)) as store:
                engine.forecasts.restore(*store.restore_series(now_s))
                engine.restore_learned(store.states_of(store.restore_states(), engine.assets))
                if site.mfrr.baseline != "schedule":
                    engine.restore_past(*store.restore_past(now_s))
        except sqlite3.Error as error:
            warnings.append(f"{path}: cannot be read ({error}), so nothing learned is used")
    for name, feed in engine.forecasts.feeds.items():
        try:
            if feed.source.spec.url is not None:
                feed.receive(download(feed.source, now_s), now_s)
        except InputError as error:
            warnings.append(f"{name}: {error}")
    return engine, warnings
