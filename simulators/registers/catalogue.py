"""The profiles that have a simulator."""

from controller.site.model import Site
from drivers.tomlfile import suggest
from simulators.registers.alfen_eve import AlfenEve
from simulators.registers.eastron_sdm630 import EastronSdm630
from simulators.registers.face import Face
from simulators.registers.intesis import Intesis
from simulators.registers.mypv_elwa2 import MyPvElwa2
from simulators.registers.sunspec_pv import SunSpecPv
from simulators.registers.sunspec_storage import SunSpecStorage
from simulators.world import World

FACES: dict[str, type[Face]] = {
    "alfen-eve": AlfenEve,
    "eastron-sdm630": EastronSdm630,
    "intesis": Intesis,
    "mypv-elwa2": MyPvElwa2,
    "sunspec-pv": SunSpecPv,
    "sunspec-storage": SunSpecStorage,
}


def build_face(site: Site, world: World, device_id: str) -> Face:
    """The registers of the device's profile, or an InputError."""
    spec, key = site.devices[device_id], f"devices.{device_id}.profile"
    fitting = [name for name, face in FACES.items() if face.kind == spec.kind]
    if spec.profile is None:
        raise site.error(key, f'is missing; add profile = "{fitting[0]}"')
    if spec.profile not in FACES:
        raise site.error(key, f'"{spec.profile}" has no simulator; {suggest(spec.profile, fitting)}')
    face = FACES[spec.profile]
    if face.kind != spec.kind:
        mend = f"use one of: {', '.join(fitting)}"
        raise site.error(key, f'"{spec.profile}" is for the kind "{face.kind}", not "{spec.kind}"; {mend}')
    return face(world, device_id)
