"""Everything that exists only so that released programs and stored runs keep working.

``moved_modules.py`` and ``renamed.py`` list the old names, and ``aliases.py`` makes them importable.
``run_formats.py`` opens and resumes runs of earlier formats. No other code should use an old name.
"""

from szdl._compat.aliases import (
    current_name,
    forward_attributes,
    install_aliases,
    list_member_aliases,
    released_name,
    stored_name,
)

__all__ = ["current_name", "forward_attributes", "list_member_aliases", "released_name", "stored_name"]

install_aliases()
