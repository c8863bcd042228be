"""Access to Kaggle through its official client: credentials, requests for files, and notebooks' mounts.

``kagglehub.dataset_download`` is not used, because it sets no timeout and deletes a partial file before it
retries. Kaggle's client only sends the request, and ``transfer`` receives the file. The client is imported
within the functions, since a cohort that is already here does not need it.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from szdl.errors import SzdlError, first_line

if TYPE_CHECKING:
    import requests

# The cohort is published as two Kaggle datasets, its parts. The tables are in the first.
FIRST_PART = "broach/button-tone-sz"
SECOND_PART = "broach/buttontonesz2"
# The subjects in each part, and the version of it that szdl downloads.
PARTS = {FIRST_PART: [*range(1, 25), *range(66, 82)], SECOND_PART: list(range(25, 66))}
VERSIONS = {FIRST_PART: 6, SECOND_PART: 4}
SIGN_IN = (
    "To sign in, create an API token at https://www.kaggle.com/settings, and set KAGGLE_API_TOKEN to it "
    "or save it as ~/.kaggle/access_token. KAGGLE_USERNAME with KAGGLE_KEY, and kaggle.json, work too."
)


def locate_credentials() -> str | None:
    """Find out where Kaggle's client would get its credentials. Nothing is sent to Kaggle.

    Returns:
        The name of the variable or file, but never the secret itself. None if there are no credentials.
    """
    from kagglesdk.kaggle_env import get_access_token_from_env

    credentials = _load_credentials()
    if credentials is None:
        return None
    if credentials.api_key:
        source = get_access_token_from_env()[1] or "this Python session"
        return "~/.kaggle/access_token" if source == "access_token" else source
    if os.environ.get("KAGGLE_USERNAME") and os.environ.get("KAGGLE_KEY"):
        return "KAGGLE_USERNAME and KAGGLE_KEY"
    return str(_get_key_file()) if _get_key_file().exists() else "this Python session"


def _get_key_file() -> Path:
    """Return the path at which Kaggle's client looks for ``kaggle.json``."""
    from kagglehub.config import DEFAULT_KAGGLE_CREDENTIALS_FOLDER

    return Path(os.environ.get("KAGGLE_CONFIG_DIR", DEFAULT_KAGGLE_CREDENTIALS_FOLDER), "kaggle.json")


def _load_credentials() -> Any:
    """Return the client's credentials or None. Malformed ones raise an error that does not quote them."""
    from kagglehub.config import get_kaggle_credentials

    try:
        credentials = get_kaggle_credentials()
    except (ValueError, TypeError) as error:
        raise SzdlError(f"{_get_key_file()} does not hold a Kaggle username and key. {SIGN_IN}") from error
    except OSError as error:  # Its message may quote the token, which the client tries to open as a path.
        raise SzdlError(f"Kaggle's credentials cannot be read ({error.strerror}). {SIGN_IN}") from None
    values = [str(value) for value in vars(credentials).values() if value] if credentials else []
    if not all(value.isascii() and value.isprintable() for value in values):
        raise SzdlError(f"Kaggle's credentials contain a line break or another stray character. {SIGN_IN}")
    return credentials


@contextmanager
def request_file(part: str, name: str, headers: dict[str, str]) -> Iterator["requests.Response"]:
    """Request one file from the pinned version of a Kaggle dataset.

    Args:
        part: The dataset, which is a key of ``PARTS``.
        name: The file's path in the dataset.
        headers: Further HTTP headers, such as ``Range``.

    Yields:
        The response with its body unread, whatever its status.
    """
    import kagglehub
    import requests
    from kagglesdk.datasets.types.dataset_api_service import ApiDownloadDatasetRequest
    from kagglesdk.kaggle_client import KaggleClient

    from szdl.data.cohorts.transfer import TIMEOUT

    class TimeoutAdapter(requests.adapters.HTTPAdapter):
        def send(self, request: Any, *arguments: Any, **settings: Any) -> requests.Response:
            return super().send(request, *arguments, **{**settings, "timeout": TIMEOUT})

    request = ApiDownloadDatasetRequest()
    request.owner_slug, request.dataset_slug = part.split("/")
    request.dataset_version_number = VERSIONS[part]
    request.file_name = name
    login = {}
    if credentials := _load_credentials():
        login = {
            "username": credentials.username,
            "password": credentials.key,
            "api_token": credentials.api_key,
        }
    with KaggleClient(user_agent=f"kagglehub/{kagglehub.__version__} szdl", **login) as client:
        session = client.http_client()._session  # The client accepts neither headers nor a timeout.
        session.headers.update(headers)
        for scheme in ("http://", "https://"):
            session.mount(scheme, TimeoutAdapter())
        try:
            response = client.datasets.dataset_api_client.download_dataset(request)
        except requests.HTTPError as error:
            if error.response is None:
                raise
            response = error.response
            if response.ok:  # The API may report an error in the body only.
                response.status_code = response.json()["code"]
        except requests.JSONDecodeError as error:
            raise requests.ConnectionError from error
        with response:
            yield response


def is_hosted_notebook() -> bool:
    """Return whether this is a notebook on Kaggle or Colab, which can mount datasets without a download."""
    return "KAGGLE_KERNEL_RUN_TYPE" in os.environ or "TBE_RUNTIME_ADDR" in os.environ


def mount_datasets(parts: list[str]) -> list[Path] | None:
    """Attach Kaggle datasets to the hosted notebook in which szdl is running.

    Args:
        parts: Keys of ``PARTS``.

    Returns:
        The read-only folder of each. None if this is no such notebook, or if it cannot mount all of them.
    """
    if not is_hosted_notebook():
        return None
    from kagglehub.colab_cache_resolver import DatasetColabCacheResolver
    from kagglehub.handle import parse_dataset_handle
    from kagglehub.kaggle_cache_resolver import DatasetKaggleCacheResolver

    handles = [parse_dataset_handle(f"{part}/versions/{VERSIONS[part]}") for part in parts]
    try:
        for resolver in (DatasetKaggleCacheResolver(), DatasetColabCacheResolver()):
            if all(map(resolver.is_supported, handles)):
                return [Path(resolver(handle)[0]) for handle in handles]
    except Exception as error:  # kagglehub passes on the errors of several libraries.
        raise SzdlError(
            f"The notebook could not attach {' and '.join(parts)} ({first_line(error)}). "
            "Add them as the notebook's input, and pass data.root=/kaggle/input."
        ) from error
    return None
