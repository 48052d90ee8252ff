"""The ways in which talking to a device fails. Each message is fit to show to the user."""

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "busy",
}


class DeviceError(Exception):
    """A device could not be read or steered."""


class UnreachableError(DeviceError):
    """No answer came, so the device may have restarted since it was last heard."""


class RefusedError(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, request: str, code: int) -> None:
        super().__init__(f"refused {request}: Modbus exception {code} ({_EXCEPTIONS.get(code, 'unknown')})")
        self.is_unmapped = code in (2, 3)
        """Whether it objects to the addresses asked for, so that asking again cannot help."""


class CommandError(DeviceError):
    """A command cannot be put into this device's registers. None of it was sent."""
