"""The errors of images and sandboxes."""

from scaler._errors import ScalerError


class ImageBuildError(ScalerError):
    """A step of an image failed. The message ends with what the step printed."""


class IsolationError(ScalerError):
    """The machine cannot give a container its private mounts, or a sandbox its isolation."""


class SandboxTerminatedError(ScalerError):
    """The sandbox has ended, or its machine was lost."""


class SandboxTimeoutError(SandboxTerminatedError, TimeoutError):
    """The sandbox was ended by its `timeout`."""
