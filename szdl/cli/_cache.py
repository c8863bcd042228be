"""``szdl cache``."""

from argparse import Namespace

from rich.filesize import decimal

from szdl.cli.output import say, table
from szdl.data.store._entries import clear, entries
from szdl.data.store.cache import cache_folder
from szdl.errors import SzdlError, format_list


def command(options: Namespace) -> int:
    if options.action == "clear":
        freed, kept = clear(options.names)
        say(f"Freed {decimal(freed)}.")
        if kept:
            raise SzdlError(
                f"A running job uses {format_list(kept)}, so that was kept. Clear it when the job has ended."
            )
        return 0
    found = entries()
    say(f"{cache_folder()} holds {decimal(sum(entry.size for entry in found))}.", "bold")
    if found:
        rows = ([entry.name, decimal(entry.size), entry.what + " (in use)" * entry.in_use] for entry in found)
        table(["Name", "Size", "What"], rows)
        say("szdl cache clear NAME... removes entries, or all of a kind: cohorts, features, downloads.")
    return 0
