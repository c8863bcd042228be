"""A user's own estimator or network, stored with a run. It runs only when that run is trusted."""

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

# By digest, the objects that this process was given last. They need no unpickling.
_given: OrderedDict[str, Any] = OrderedDict()
_MOST_KEPT = 16


@dataclass
class OwnCode(NeedsTrust):
    """``digest`` changes with the object's settings and with its code, and ``name`` describes it."""

    name: str
    digest: str
    pickled: str = field(default="", repr=False, metadata=STORED_ONLY)

    @classmethod
    def of(cls, value: Any, name: str) -> Self:
        found = Fingerprint(value)
        code = cls(
            name, found.digest, base64.b64encode(zlib.compress(pickled(value, found.modules))).decode()
        )
        code.trusted, _given[found.digest] = True, value
        while len(_given) > _MOST_KEPT:
            _given.popitem(last=False)
        return code

    def require_trust(self) -> None:
        if not self.trusted:
            raise SzdlError(
                f"This run's model, {self.name}, is somebody's own code, which runs when it is loaded. "
                "If you trust whoever made the run, pass --trust (in Python, trusted=True)."
            )

    def revived(self) -> Any:
        """The object as it was given, whatever has been edited since."""
        self.require_trust()
        if self.digest in _given and Fingerprint(_given[self.digest]).digest == self.digest:
            return _given[self.digest]
        try:
            return self.unpickled(zlib.decompress(base64.b64decode(self.pickled)))
        except (zlib.error, ValueError) as error:
            raise SzdlError(
                f"The stored code of {self.name} cannot be loaded: {first_line(error)}."
            ) from error

    def unpickled(self, content: bytes) -> Any:
        self.require_trust()
        try:
            return pickle.loads(content)
        except Exception as error:  # Whatever the stored code raises.
            raise SzdlError(
                f"{self.name} cannot be loaded ({first_line(error)}). It needs the Python and the libraries "
                "that it was trained with; config.yaml lists their versions."
            ) from error


def pickled(value: Any, modules: Iterable[str]) -> bytes:
    """With the code that it has in ``modules``, or failing that with references to it."""
    import cloudpickle

    known = cloudpickle.list_registry_pickle_by_value()
    own = [
        sys.modules[name]
        for name in modules
        if name in sys.modules and name not in known and not is_library(name)
    ]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        with suppress(Exception):
            return cloudpickle.dumps(value)
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:  # Each object has its own way to refuse.
        raise SzdlError(
            f"The model cannot be stored with its run ({first_line(error)}). "
            "Keep open files, locks and the like out of it."
        ) from error
