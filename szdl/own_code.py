"""Stores a user's own estimator or network with a run. The stored code runs only if the run is trusted."""

import base64
import pickle
import sys
import zlib
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from szdl.errors import SzdlError, first_line
from szdl.fingerprint import Fingerprint, is_library
from szdl.specs import STORED_ONLY, NeedsTrust

# The objects that the user most recently passed in this process, by digest. They need no unpickling.
_recent_objects: OrderedDict[str, Any] = OrderedDict()
_MAX_RECENT_OBJECTS = 16


@dataclass
class OwnCode(NeedsTrust):
    """A user's object in a form that can be part of a model's settings. Create one with ``from_object``.

    Args:
        name: Describes the object in messages.
        digest: Changes whenever the object's settings or code change.
        pickled: The object and its code, pickled, compressed and encoded in base64.
    """

    name: str
    digest: str
    pickled: str = field(default="", repr=False, metadata=STORED_ONLY)

    @classmethod
    def from_object(cls, value: Any, name: str) -> Self:
        """Pickle an object that the user has passed in this process, and mark its code as trusted.

        Args:
            value: An estimator, a torch module, or a factory of modules.
            name: Describes it in messages.

        Returns:
            The object's stored form.
        """
        fingerprint = Fingerprint(value)
        compressed = zlib.compress(pickle_with_code(value, fingerprint.modules))
        code = cls(name, fingerprint.digest, base64.b64encode(compressed).decode())
        code.trusted = True
        _recent_objects[fingerprint.digest] = value
        while len(_recent_objects) > _MAX_RECENT_OBJECTS:
            _recent_objects.popitem(last=False)
        return code

    def require_trust(self) -> None:
        """Raise ``SzdlError`` unless the user has allowed this code to run."""
        if not self.trusted:
            raise SzdlError(
                f"This run's model, {self.name}, is custom code, which runs when it is loaded. "
                "If you trust whoever made the run, pass --trust (in Python, trusted=True)."
            )

    def load_object(self) -> Any:
        """Return the object as it was captured, even if it or its source code has been edited since."""
        self.require_trust()
        if self.digest in _recent_objects:
            value = _recent_objects[self.digest]
            if Fingerprint(value).digest == self.digest:
                return value
        try:
            return self.unpickle(zlib.decompress(base64.b64decode(self.pickled)))
        except (zlib.error, ValueError) as error:
            raise SzdlError(
                f"The stored code of {self.name} cannot be loaded: {first_line(error)}."
            ) from error

    def unpickle(self, content: bytes) -> Any:
        """Unpickle ``content``, which holds the user's object or a fitted copy. The code must be trusted."""
        self.require_trust()
        try:
            return pickle.loads(content)
        except Exception as error:  # The stored code may raise anything.
            raise SzdlError(
                f"{self.name} cannot be loaded ({first_line(error)}). It needs the Python and the libraries "
                "that it was trained with; config.yaml lists their versions."
            ) from error


def pickle_with_code(value: Any, modules: Iterable[str]) -> bytes:
    """Pickle an object together with the user's code that it needs.

    Args:
        value: The object.
        modules: The names of the modules that it uses. The code of those that are not installed libraries is
            included. If that fails, the pickle refers to them by name instead.

    Returns:
        The pickle.
    """
    import cloudpickle

    already_registered = cloudpickle.list_registry_pickle_by_value()
    user_modules = [
        sys.modules[name]
        for name in modules
        if name in sys.modules and name not in already_registered and not is_library(name)
    ]
    try:
        for module in user_modules:
            cloudpickle.register_pickle_by_value(module)
        with suppress(Exception):
            return cloudpickle.dumps(value)
    finally:
        for module in user_modules:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:  # Objects that cannot be pickled raise many kinds of exception.
        raise SzdlError(
            f"The model cannot be stored with its run ({first_line(error)}). "
            "Remove open files, locks and other objects that cannot be pickled from it."
        ) from error
