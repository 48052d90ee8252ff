"""The profiles that have a simulator."""

from controller.site.model import Site
from drivers.common.tomlfile import suggest
from simulators.devices.modbus.registers.alfen_eve import AlfenEve
from simulators.devices.modbus.registers.eastron_sdm630 import EastronSdm630
from simulators.devices.modbus.registers.gavazzi_em24 import GavazziEm24
from simulators.devices.modbus.registers.intesis import Intesis
from simulators.devices.modbus.registers.janitza_umg import JanitzaUmg
from simulators.devices.modbus.registers.keba_p30 import KebaP30
from simulators.devices.modbus.registers.life_bit import VestelEvc04, WebastoNext
from simulators.devices.modbus.registers.mypv_elwa2 import MyPvElwa2
from simulators.devices.modbus.registers.register_map import RegisterMap
from simulators.devices.modbus.registers.sma_storage import SmaStorage
from simulators.devices.modbus.registers.stiebel_isg import StiebelIsg
from simulators.devices.modbus.registers.sungrow_sh import SungrowSh
from simulators.devices.modbus.registers.sunspec_limits import SunSpecLimits
from simulators.devices.modbus.registers.sunspec_meter import SunSpecMeter
from simulators.devices.modbus.registers.sunspec_pv import SunSpecPv
from simulators.devices.modbus.registers.sunspec_storage import SunSpecStorage
from simulators.devices.modbus.registers.victron_ess import VictronEss
from simulators.devices.modbus.registers.wirenboard_relay import WirenBoardRelay, WirenBoardSwitch
from simulators.physics.world import World

# The first of each kind is the one that errors suggest.
REGISTER_MAPS: dict[str, type[RegisterMap]] = {
    "alfen-eve": AlfenEve,
    "eastron-sdm630": EastronSdm630,
    "intesis": Intesis,
    "mypv-elwa2": MyPvElwa2,
    "sunspec-pv": SunSpecPv,
    "sunspec-storage": SunSpecStorage,
    "carlo-gavazzi-em24-e1": GavazziEm24,
    "janitza-umg": JanitzaUmg,
    "keba-p30": KebaP30,
    "sma-sunny-boy-storage": SmaStorage,
    "stiebel-isg": StiebelIsg,
    "sungrow-sh": SungrowSh,
    "sunspec-meter": SunSpecMeter,
    "vestel-evc04": VestelEvc04,
    "victron-ess": VictronEss,
    "webasto-next": WebastoNext,
    "wirenboard-relay": WirenBoardRelay,
    "wirenboard-switch": WirenBoardSwitch,
}


def has_own_profile(site: Site, device_id: str) -> bool:
    """Whether its profile is a user's file, for which there can be no simulator."""
    return (site.devices[device_id].profile or "").endswith(".toml")


def build_register_map(site: Site, world: World, device_id: str) -> RegisterMap:
    """The registers of the device's profile, or an InputError."""
    spec = site.devices[device_id]
    key = f"devices.{device_id}.profile"
    fitting = [name for name, map_class in REGISTER_MAPS.items() if map_class.kind == spec.profile_kind]
    if not fitting:
        raise site.error(key, f'no profile for the kind "{spec.profile_kind}" has a simulator; remove this device')
    if spec.profile is None:
        raise site.error(key, f'is missing; add profile = "{fitting[0]}"')
    if spec.profile not in REGISTER_MAPS:
        raise site.error(key, f'"{spec.profile}" has no simulator; {suggest(spec.profile, fitting)}')
    map_class = REGISTER_MAPS[spec.profile]
    if map_class.kind != spec.profile_kind:
        advice = f"use one of: {', '.join(fitting)}"
        raise site.error(
            key, f'"{spec.profile}" is for the kind "{map_class.kind}", not "{spec.profile_kind}"; {advice}'
        )
    simulated = site.simulation.devices.get(device_id)
    if simulated and simulated.sunspec_control:
        if map_class is not SunSpecStorage:
            problem = f'is for the profile "sunspec-storage", not "{spec.profile}"; remove it'
            raise site.error(f"simulation.devices.{device_id}.sunspec_control", problem)
        if simulated.sunspec_control == 124:
            map_class = SunSpecLimits
    return map_class(world, device_id)
