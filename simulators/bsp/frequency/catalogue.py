"""The frequency tests, by the names that `--test` takes."""

from collections.abc import Callable, Mapping

from controller.site.model import Site
from simulators.bsp.frequency import fcr, ffr, sine
from simulators.bsp.frequency.bench import FrequencyTest

TESTS: Mapping[str, Callable[[Site], FrequencyTest]] = {
    "fcr-n": lambda site: fcr.steps_test(),
    "fcr-d": lambda site: fcr.ramps_test(),
    "fcr-n-sine": lambda site: sine.FCR_N.test(),
    "fcr-d-sine": lambda site: sine.FCR_D.test(),
    "ffr": ffr.ffr_test,
}
