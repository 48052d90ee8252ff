"""The ways in which talking to a device fails. Each message is fit to show to the user."""


class DeviceError(Exception):
    """A device could not be read or steered."""


class UnreachableError(DeviceError):
    """No answer came, so the device may have restarted since it was last heard."""


class CommandError(DeviceError):
    """A command cannot be expressed in this device's terms. None of it was sent."""
