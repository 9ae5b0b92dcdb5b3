"""Pickles a task's exception in the first way that keeps its type and its message."""

from __future__ import annotations

from collections.abc import Container

from scaler._errors import TaskExceptionNotSerializableError
from scaler._serialization import decoding, encoding, rebuild, reducers
from scaler._serialization.frames import Part


def pack(error: BaseException, known: Container[type] = ()) -> list[Part]:
    """The classes that are `known` to the reader are left out."""
    return encoding.dumps(_Packer(known).portable(error), known)


def message_of(value: object) -> str:
    try:
        return str(value)
    except Exception:
        return f"<unprintable {type(value).__qualname__}>"


class _Remains:
    """Loads as an exception whose constructor is not called."""

    def __init__(self, kind: type, args: tuple[object, ...], state: dict[str, object], message: str | None) -> None:
        self._fields = (kind, args, state, message)

    def __reduce__(self) -> tuple[object, ...]:
        return rebuild.exception_with_state, self._fields


class _Packer:
    def __init__(self, known: Container[type]) -> None:
        self._known = known

    def portable(self, error: BaseException) -> object:
        """Something that loads as the error, as nearly as can be."""
        if self._survives(error, error):
            return error

        if isinstance(error, BaseExceptionGroup):
            args: tuple[object, ...] = (error.message, [self.portable(member) for member in error.exceptions])
        else:
            args = tuple(value if self._is_portable(value) else message_of(value) for value in error.args)
        state = {name: value for name, value in reducers.exception_state(error).items() if self._is_portable(value)}
        for message in (None, message_of(error)):
            remains = _Remains(type(error), args, state, message)
            if self._survives(remains, error, checks_members=False):
                return remains
        return TaskExceptionNotSerializableError(f"{type(error).__qualname__}: {message_of(error)}")

    def _copy(self, value: object) -> object:
        return decoding.loads(bytearray().join(encoding.dumps(value, self._known)))

    def _is_portable(self, value: object) -> bool:
        try:
            self._copy(value)
        except Exception:
            return False
        return True

    def _survives(self, candidate: object, error: BaseException, checks_members: bool = True) -> bool:
        try:
            return _is_alike(self._copy(candidate), error, checks_members)
        except Exception:
            return False


def _is_alike(copy: object, error: BaseException, checks_members: bool) -> bool:
    if not isinstance(copy, type(error)):
        return False
    if checks_members and isinstance(copy, BaseExceptionGroup) and isinstance(error, BaseExceptionGroup):
        pairs = zip(copy.exceptions, error.exceptions, strict=True)
        if not all(_is_alike(member, original, checks_members) for member, original in pairs):
            return False

    # A message that shows an object's address changes with each copy.
    text, original = message_of(copy), message_of(error)
    return text == original or (" at 0x" in original and len(text) == len(original))
