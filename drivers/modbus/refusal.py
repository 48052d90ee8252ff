"""A Modbus exception: the device has heard a request, and refuses it."""

from drivers.failures import DeviceError

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "busy",
}


class RefusedError(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, request: str, code: int) -> None:
        super().__init__(f"refused {request}: Modbus exception {code} ({_EXCEPTIONS.get(code, 'unknown')})")
        self.is_unmapped = code in (2, 3)
        """Whether it objects to the addresses asked for, so that asking again cannot help."""
