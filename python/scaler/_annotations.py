"""Reads signatures and annotations without failing on a name that is not defined, which Python allows from 3.14."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from typing import Any

if sys.version_info >= (3, 14):
    from annotationlib import Format, get_annotations

    def signature(function: Callable[..., object], *, follow_wrapped: bool = True) -> inspect.Signature:
        """A name that is not defined appears in it as a `typing.ForwardRef`."""
        return inspect.signature(function, follow_wrapped=follow_wrapped, annotation_format=Format.FORWARDREF)

    def of_class(kind: type) -> dict[str, Any]:
        """The class's own annotations, without those of its bases."""
        return get_annotations(kind, format=Format.FORWARDREF)

else:
    signature = inspect.signature
    of_class = inspect.get_annotations
