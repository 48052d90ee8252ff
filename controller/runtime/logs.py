"""Logs go to standard error: readable on a terminal, JSON lines anywhere else."""

import logging
import sys
import warnings

import structlog


def configure_logs(level: int = logging.INFO) -> None:
    render: list[structlog.typing.Processor] = (
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.TimeStamper("iso"), *render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )
    # These report each failed attempt. We report the change of state, once, with the device's name.
    for name in ("pymodbus", "amqtt", "transitions", "mqtt", "apscheduler"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module="amqtt")
