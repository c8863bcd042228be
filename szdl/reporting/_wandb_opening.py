"""Opening a W&B run: online if the server takes it in time, and else offline."""

import logging
import os
import re
import socket
import ssl
import urllib.error
import urllib.request
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from szdl.errors import first_line
from szdl.shell import command_line

log = logging.getLogger(__name__)

_PROBE_SECONDS = 5.0
# The server's words for the id of a deleted run, today and earlier.
_DELETED = re.compile("created and deleted|Duplicate entry")


def new_id() -> str:
    return uuid.uuid4().hex[:12]


def opening_seconds(patience: float) -> float:
    """How long the server may take to open a run."""
    with suppress(KeyError, ValueError):
        return float(os.environ["WANDB_INIT_TIMEOUT"])
    return 1.5 * patience


def open_run(settings: dict[str, Any], host: str, patience: float, was_online: bool) -> Any:
    """wandb's run. It has another id than ``settings`` where that one cannot be used."""
    full, trouble = opening_seconds(patience), "cannot be reached"
    if settings["mode"] == "offline":
        return _init(settings, patience, full)
    # wandb asks for a deleted run until its time is up, so a run that may be one is first asked for briefly.
    waits = [min(_PROBE_SECONDS, full), full] if was_online else [full]
    waits, renewed = waits if _is_reachable(host) else [], False
    while waits:
        try:
            client = _init(settings, patience, waits.pop(0))
            log.info("W&B: %s", client.url)
            return client
        except Exception as error:  # A refused key, a project that is not the user's, a server that is down.
            trouble = f"did not open the run ({first_line(error)})"
            run_id = _freed(settings["id"])
            if _DELETED.search(str(error)) and not renewed:
                log.warning("W&B's run %s was deleted, so all folds go to a new one.", settings["id"])
                run_id, waits, renewed = new_id(), [full], True
            settings = settings | {"id": run_id}
    client = _init({**settings, "mode": "offline"}, patience, full)
    command = sync_command(Path(client.dir).parent)
    log.warning("W&B %s, so this job logs offline. Send it later with: %s", trouble, command)
    return client


def sync_command(folder: Path) -> str:
    """Without the option, wandb skips a run that began online."""
    options = [] if folder.name.startswith("offline-") else ["--no-skip-online"]
    return command_line(["wandb", "sync", *options, str(folder)])


def _freed(run_id: str) -> str:
    """After a failed start wandb's service holds the id until it ends, and the user's runs with it."""
    import wandb
    from wandb.sdk import wandb_setup

    if wandb_setup.singleton().most_recent_active_run:
        return new_id()
    with suppress(SystemExit):
        wandb.teardown()
    return run_id


def _is_reachable(host: str) -> bool:
    """wandb itself would keep trying until its time is up. Any answer shows that the host is there."""
    try:
        urllib.request.urlopen(urllib.request.Request(host, method="HEAD"), timeout=_PROBE_SECONDS).close()
    except urllib.error.HTTPError:
        pass
    except OSError as error:
        reason = getattr(error, "reason", error)
        if isinstance(reason, TimeoutError):
            return _connects(host)
        return isinstance(reason, ssl.SSLCertVerificationError)  # wandb may trust what Python does not.
    return True


def _connects(host: str) -> bool:
    """A slow proxy or server takes a connection at once. Behind a firewall that drops it, nothing does."""
    target = urlsplit(host)
    proxy = urllib.request.getproxies().get(target.scheme)
    if proxy and not urllib.request.proxy_bypass(target.netloc):
        target = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
    port = target.port or (443 if target.scheme == "https" else 80)
    with suppress(OSError), socket.create_connection((target.hostname, port), _PROBE_SECONDS):
        return True
    return False


def _init(settings: dict[str, Any], patience: float, seconds: float) -> Any:
    import wandb
    from wandb.sdk import wandb_setup

    # The console, the command line and the checkout can all hold subjects' names.
    private = wandb.Settings(
        console="off",
        silent=True,
        disable_git=True,
        disable_code=True,
        save_code=False,
        x_disable_meta=True,
        x_save_requirements=False,
        init_timeout=seconds,
        finish_timeout=patience * 0.6,
        finish_timeout_raises=True,
    )
    settings = settings.copy()
    settings["project"] = settings["project"] or wandb_setup.singleton().settings.project or "szdl"
    return wandb.init(**settings, resume="allow", reinit="create_new", settings=private)
