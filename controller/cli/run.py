"""`gridkeel run`."""

import asyncio
import gc
import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import JsonFlag, SiteArgument, on_interrupt, print_json


def run(
    site_file: SiteArgument,
    state_dir: Annotated[Path | None, typer.Option(help="Keep the journal here, not in site.state_dir.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the daemon, until Ctrl-C or SIGTERM. It then releases every device."""
    from controller.clock import Clock
    from controller.daemon import Daemon
    from controller.logs import configure_logs
    from controller.site.model import load_site

    site = load_site(site_file)
    if state_dir is not None:
        site = site.model_copy(update={"site": site.site.model_copy(update={"state_dir": state_dir.absolute()})})
    configure_logs()

    async def serve() -> None:
        daemon = Daemon(site, Clock())
        on_interrupt(daemon.stop)
        gc.freeze()  # or each full collection would stop the control loop to walk every imported module
        sys.setswitchinterval(0.001)  # the journal's thread must not hold an order up for the usual 5 ms
        await daemon.run()

    asyncio.run(serve())
    if as_json:
        print_json({"site": site.site.id, "state": "offline"})
