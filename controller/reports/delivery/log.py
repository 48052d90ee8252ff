"""The 1 Hz log in the Nordic TSOs' layout: MW with injection positive, and times in UTC."""

import re
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from controller.control.frequency.score import ProductSecond, ResponseSecond
from controller.reports.html import writing

_SIGNALS = "Cap", "ContStatus", "Activated", "ResSize", "NEM", "AEM"
_ENDINGS = {"-up": "Up", "-down": "Do"}
_NOT_HELD = "0.000000,0,0.000000,,0,0"


def write_log(path: Path, products: Sequence[str], seconds: Iterable[ResponseSecond]) -> int:
    """Row by row, since 14 days are 1.2 million of them. Returns how many there were."""
    head = ["DateTime", "InsAcPow", "GridFreq", "CalcBaseline", "SOC", "SPM"]
    head += [f"{signal}_{service}" for service in _services(products) for signal in _SIGNALS]
    rows = 0
    with writing(path), path.open("w", encoding="ascii", newline="\r\n") as file:
        file.write(f"{','.join(head)}\n")
        for second in seconds:
            file.write(f"{','.join(_cells(second, products))}\n")
            rows += 1
    return rows


def _services(products: Iterable[str]) -> list[str]:
    """`fcr-n` is Fcrn and `fcr-d-down` is FcrdDo. Other products are named in the same way."""
    services: list[str] = []
    for product in products:
        ending = next((ending for ending in _ENDINGS if product.endswith(ending)), "")
        service = re.sub("[^A-Za-z0-9]", "", product.removesuffix(ending)).capitalize() + _ENDINGS.get(ending, "")
        services.append(f"{service}_{len(services) + 1}" if service in services else service)
    return services


def _cells(second: ResponseSecond, products: Sequence[str]) -> Iterator[str]:
    """What was not measured is empty."""
    whole_s = int(second.at_s)
    milliseconds = min(round(1000 * (second.at_s - whole_s)), 999)
    yield f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime(whole_s))}.{milliseconds:03}"
    yield "" if second.power_kw is None else _mw(-second.power_kw)
    yield "" if second.frequency_hz is None else f"{second.frequency_hz:.3f}"
    yield _mw(-second.baseline_kw)
    yield "" if second.soc is None else f"{100 * second.soc:.3f}"
    yield f"{second.score:.4f}"
    for product in products:
        yield _held(second.products[product]) if product in second.products else _NOT_HELD


def _held(product: ProductSecond) -> str:
    modes = f"{product.recovery_flag != 0:d},{product.is_alert:d}"
    return f"{_mw(product.capacity_kw)},1,{_mw(product.activated_kw)},{product.endurance_minutes:.3f},{modes}"


def _mw(power_kw: float) -> str:
    return f"{power_kw / 1000:z.6f}"
