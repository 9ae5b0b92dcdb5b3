"""Our errors, under the names that Modal's programs import from `modal.exception`."""

from scaler._environment.errors import ImageBuildError, SandboxTerminatedError, SandboxTimeoutError
from scaler._errors import AlreadyExistsError, InvalidError, NotFoundError, OutputExpiredError
from scaler._errors import DeserializeObjectError as DeserializationError
from scaler._errors import ScalerError as Error
from scaler._errors import TaskTimeoutError as FunctionTimeoutError

__all__ = [
    "AlreadyExistsError",
    "DeserializationError",
    "Error",
    "FunctionTimeoutError",
    "ImageBuildError",
    "InvalidError",
    "NotFoundError",
    "OutputExpiredError",
    "SandboxTerminatedError",
    "SandboxTimeoutError",
]
