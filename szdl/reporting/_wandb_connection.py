"""Finds the user's W&B login, and opens a run: online if the server answers in time, and otherwise offline.

wandb takes over a second to import, so it is imported only where it is needed.
"""

import logging
import os
import re
import socket
import ssl
import sys
import urllib.error
import urllib.request
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from szdl.errors import first_line
from szdl.shell import format_command

log = logging.getLogger(__name__)

_PUBLIC_HOST = "https://api.wandb.ai"
# SM_TRAINING_ENV marks SageMaker, where wandb finds a key by itself.
_KEY_VARIABLES = ["WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "SM_TRAINING_ENV"]
_PROBE_SECONDS = 5.0
# The server's current and earlier messages for the ID of a deleted run. wandb passes on no error code.
_DELETED_RUN_PATTERN = re.compile("created and deleted|Duplicate entry")


@dataclass(frozen=True)
class Login:
    """The state of the user's W&B login.

    Attributes:
        found: Whether wandb has an API key for ``host``.
        mode: The mode that the user has set for wandb, or ``online``.
        host: The URL to which runs would be sent.
        problem: Why a key that exists cannot be used.
    """

    found: bool
    mode: str
    host: str
    problem: str | None = None


def find_wandb_login() -> Login:
    """Find out whether the user is logged in to W&B, without prompting and without using the network."""
    mode = os.environ.get("WANDB_MODE") or "online"
    host = os.environ.get("WANDB_BASE_URL") or _PUBLIC_HOST
    if not _may_have_api_key():
        return Login(False, mode, host)
    try:
        # wandb.login(prompt=False) would also work, but it asks the server for the user's name.
        from wandb.sdk import wandb_setup
        from wandb.sdk.lib.wbauth import authenticate_session

        settings = wandb_setup.singleton().settings
        mode, host = settings.mode, settings.base_url
        key = authenticate_session(host=host, source="szdl", prompt=False, update_session=False)
    except Exception as error:  # A key or setting is malformed. wandb's message does not contain the key.
        return Login(False, mode, host, first_line(error))
    return Login(key is not None, mode, host)


def _may_have_api_key() -> bool:
    """Check cheaply, without importing wandb, whether a W&B API key may exist.

    It looks at the environment variables, wandb's settings files and the netrc file.
    """
    # In a notebook, wandb.login(key=...) may have left a key in memory.
    if "wandb" in sys.modules or any(map(os.environ.get, _KEY_VARIABLES)):
        return True
    config_dir = os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb"
    if any(_read_if_possible(f"{folder}/settings") for folder in (config_dir, "wandb", ".wandb")):
        return True
    netrc_paths = [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]
    netrc = "".join(map(_read_if_possible, netrc_paths))
    return bool(netrc) and ("wandb" in netrc or "default" in netrc or "WANDB_BASE_URL" in os.environ)


def _read_if_possible(path: str) -> str:
    try:
        return Path(path).expanduser().read_text(errors="replace")
    except (OSError, RuntimeError):  # RuntimeError means that the user has no home directory.
        return ""


def generate_run_id() -> str:
    """Return a random ID for a W&B run."""
    return uuid.uuid4().hex[:12]


def get_init_timeout(wait_seconds: float) -> float:
    """Return the seconds allowed for opening a run: ``WANDB_INIT_TIMEOUT``, or 1.5 times ``wait_seconds``."""
    with suppress(KeyError, ValueError):
        return float(os.environ["WANDB_INIT_TIMEOUT"])
    return 1.5 * wait_seconds


def open_wandb_run(settings: dict[str, Any], host: str, wait_seconds: float, was_online: bool) -> Any:
    """Open or resume a W&B run, and fall back to offline logging if the server does not accept it.

    Args:
        settings: The arguments of ``wandb.init``, including ``id`` and ``mode``.
        host: The server's URL.
        wait_seconds: How long a job is prepared to wait for W&B.
        was_online: Whether an earlier start of this job logged to the server under that ID.

    Returns:
        The ``wandb.Run``. It has a new ID if the requested one cannot be used.
    """
    timeout = get_init_timeout(wait_seconds)
    if settings["mode"] == "offline":
        return _init_wandb(settings, wait_seconds, timeout)
    if not _is_reachable(host):
        attempt_timeouts = []
    elif was_online:
        # wandb retries a deleted run until it times out, so a run that may be deleted gets a short try first.
        attempt_timeouts = [min(_PROBE_SECONDS, timeout), timeout]
    else:
        attempt_timeouts = [timeout]
    failure, has_replaced_deleted_run = "cannot be reached", False
    while attempt_timeouts:
        try:
            client = _init_wandb(settings, wait_seconds, attempt_timeouts.pop(0))
            log.info("W&B: %s", client.url)
            return client
        except (
            Exception
        ) as error:  # The key was refused, the project is not the user's, or the server is down.
            failure = f"did not open the run ({first_line(error)})"
            run_id = _release_run_id(settings["id"])
            if _DELETED_RUN_PATTERN.search(str(error)) and not has_replaced_deleted_run:
                log.warning(
                    "The W&B run %s was deleted, so all folds are logged to a new run.", settings["id"]
                )
                run_id = generate_run_id()
                attempt_timeouts = [timeout]
                has_replaced_deleted_run = True
            settings = settings | {"id": run_id}
    client = _init_wandb(settings | {"mode": "offline"}, wait_seconds, timeout)
    command = format_sync_command(Path(client.dir).parent)
    log.warning("W&B %s, so this job logs offline. Send it later with: %s", failure, command)
    return client


def format_sync_command(folder: Path) -> str:
    """Return the shell command that uploads the W&B run in a folder."""
    # Without this option, wandb skips a run that began online.
    options = [] if folder.name.startswith("offline-") else ["--no-skip-online"]
    return format_command(["wandb", "sync", *options, str(folder)])


def _release_run_id(run_id: str) -> str:
    """Return a W&B run ID with which ``wandb.init`` can be retried after it has failed.

    wandb's service holds the failed ID until the service ends. Ending it would also end the user's own W&B
    runs, so if there are any, a new ID is returned instead.
    """
    import wandb
    from wandb.sdk import wandb_setup

    if wandb_setup.singleton().most_recent_active_run:
        return generate_run_id()
    with suppress(SystemExit):
        wandb.teardown()
    return run_id


def _is_reachable(host: str) -> bool:
    """Check whether the host gives any answer. wandb itself would keep trying until it times out."""
    try:
        urllib.request.urlopen(urllib.request.Request(host, method="HEAD"), timeout=_PROBE_SECONDS).close()
    except urllib.error.HTTPError:
        pass
    except OSError as error:
        reason = getattr(error, "reason", error)
        if isinstance(reason, TimeoutError):
            return _accepts_connection(host)
        return isinstance(reason, ssl.SSLCertVerificationError)  # wandb may trust what Python does not.
    return True


def _accepts_connection(host: str) -> bool:
    """Check whether the host, or its proxy, accepts a TCP connection.

    After a request has timed out, this distinguishes a slow server from a firewall that drops all packets.
    """
    address = urlsplit(host)
    proxy = urllib.request.getproxies().get(address.scheme)
    if proxy and not urllib.request.proxy_bypass(address.netloc):
        address = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
    port = address.port or (443 if address.scheme == "https" else 80)
    with suppress(OSError), socket.create_connection((address.hostname, port), _PROBE_SECONDS):
        return True
    return False


def _init_wandb(settings: dict[str, Any], wait_seconds: float, init_timeout: float) -> Any:
    import wandb
    from wandb.sdk import wandb_setup

    # The console output, the command line and the git checkout can all contain subjects' names.
    private_settings = wandb.Settings(
        console="off",
        silent=True,
        disable_git=True,
        disable_code=True,
        save_code=False,
        x_disable_meta=True,
        x_save_requirements=False,
        init_timeout=init_timeout,
        finish_timeout=wait_seconds * 0.6,
        finish_timeout_raises=True,
    )
    project = settings["project"] or wandb_setup.singleton().settings.project or "szdl"
    arguments: dict[str, Any] = settings | {"project": project}
    return wandb.init(**arguments, resume="allow", reinit="create_new", settings=private_settings)
