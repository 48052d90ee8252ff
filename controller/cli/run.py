"""`gridkeel run`."""

import asyncio
import gc
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from controller.cli.common import (
    JsonFlag,
    SiteArgument,
    on_interrupt,
    print_json,
)
from drivers.common.errors import InputError


def run(
    site_file: SiteArgument,
    state_dir: Annotated[Path | None, typer.Option(help="Keep the journal here, not in site.state_dir.")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Plan and log, but write to no device or journal.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run the daemon, until Ctrl-C or SIGTERM. It then releases every device."""
    from controller.domain.clock import Clock
    from controller.journal.journal import is_in_use, journal_path
    from controller.runtime.daemon import Daemon
    from controller.runtime.logs import configure_logs
    from controller.runtime.mqtt.login import check_credentials
    from controller.runtime.systemd import SystemdNotifier
    from controller.site.model import Site, load_site

    site = load_site(site_file)
    check_credentials(site)
    if state_dir is not None:
        site = site.with_state_dir(state_dir.absolute())
    if dry_run and is_in_use(journal_path(site)):
        raise InputError(f"{site_file}: another daemon is running this site; stop it first")
    configure_logs()

    async def serve(site: Site) -> None:
        daemon = Daemon(site, Clock(), dry_run=dry_run)
        service = SystemdNotifier(daemon.clock)
        daemon.on_tick = service.after_tick

        def stop() -> None:
            service.stopping()
            daemon.stop()

        on_interrupt(stop)
        gc.freeze()  # or each full collection would stop the control loop to walk every imported module
        sys.setswitchinterval(0.001)  # the journal's thread must not hold an order up for the usual 5 ms
        await daemon.run()

    with ExitStack() as stack:
        if dry_run:
            site = site.with_state_dir(Path(stack.enter_context(TemporaryDirectory(prefix="gridkeel-"))))
        asyncio.run(serve(site))
    if as_json:
        print_json({"site": site.site.id, "state": "offline"})
