"""Reads files on web servers, with retries, and with a user's hook that signs their addresses."""

import io
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import PurePosixPath
from typing import IO, TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

from palmap.core.errors import InputError, redact_urls
from palmap.core.limits import MAX_METADATA_BYTES
from palmap.data.rasters.files import ProductFile

if TYPE_CHECKING:
    from pystac_client.stac_api_io import StacApiIO

_TIMEOUT_S = 60  # without an answer
_FIRST_WAIT_S = 0.25  # seconds before the first retry; each later wait is about twice as long
_BUSY_STATUSES = (429, 500, 502, 503, 504)
_DOWNLOAD_CHUNK_BYTES = 2**20


def is_url(text: str) -> bool:
    """Tell whether a path is an http or https address."""
    return text.lower().startswith(("http://", "https://"))


@dataclass(frozen=True)
class RemoteFile(ProductFile):
    """A STAC asset. Messages give its address without the query, which may hold a secret.

    Attributes:
        url: Its full address, unsigned.
        retries: How often to try again when the server is busy or away.
        sign: MODULE.FUNCTION of a hook that turns the address into one that can be opened.
    """

    url: str
    retries: int
    sign: str | None

    @cached_property
    def path(self) -> PurePosixPath:
        # Under the host's name, so that no file on disk can pass for one that lies beside it.
        url = urlsplit(self.url)
        return PurePosixPath("/", f"{url.scheme}:{url.hostname}", unquote(url.path)[1:])

    def location(self) -> str:
        signed_url = self._sign_url()
        return f"/vsicurl/{signed_url}" if is_url(signed_url) else signed_url

    def gdal_options(self) -> dict[str, Any]:
        return {
            "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
            "GDAL_HTTP_MAX_RETRY": self.retries,
            "GDAL_HTTP_RETRY_DELAY": str(_FIRST_WAIT_S),
            "GDAL_HTTP_CONNECTTIMEOUT": _TIMEOUT_S,
            "GDAL_HTTP_LOW_SPEED_TIME": _TIMEOUT_S,
            "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
        }

    def header_signature(self) -> None:
        return None  # it would cost as many requests as opening the file

    def _sign_url(self) -> str:
        """Return the address to open. It is signed at every opening, because signatures expire."""
        if self.sign is None:
            if not is_url(self.url):
                raise InputError(
                    f"{self} is no http or https address. Give a function that turns it into "
                    "one, or into a path that GDAL opens, as data.sign=MODULE.FUNCTION."
                )
            return self.url
        hook = signing_hook(self.sign)
        try:
            signed_url = hook(self.url)
        except Exception as error:
            raise InputError(
                f"data.sign={self.sign} failed on {self}: {redact_urls(repr(error))}"
            ) from error
        if not isinstance(signed_url, str):
            raise InputError(f"data.sign={self.sign} must return an address, as a string.")
        return signed_url

    @contextmanager
    def _open_stream(self) -> Iterator[tuple[IO[bytes], int]]:
        """Download a metadata file, but no more of it than shows that it is past the limit."""
        session = http_client(self.retries).session
        try:
            with session.get(self._sign_url(), timeout=_TIMEOUT_S, stream=True) as response:
                response.raise_for_status()
                content = bytearray()
                for chunk in response.iter_content(_DOWNLOAD_CHUNK_BYTES):
                    content += chunk
                    if len(content) > MAX_METADATA_BYTES:
                        break
        except OSError as error:
            reason = redact_urls(str(error))
            raise InputError(f"{self} cannot be read from its server ({reason}).") from None
        yield io.BytesIO(content), len(content)


@cache
def signing_hook(name: str) -> Callable[[str], object]:
    """Import the function that `data.sign` names as MODULE.FUNCTION."""
    try:
        hook = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"data.sign={name} cannot be imported ({error}). Install it, or add its folder to "
            "PYTHONPATH."
        ) from error
    if not callable(hook):
        raise InputError(f"data.sign={name} is no function. Write it as MODULE.FUNCTION.")
    return hook


def http_client(retries: int) -> "StacApiIO":
    """Return a client that tries again, with growing waits, when a server is busy or away."""
    from pystac_client.stac_api_io import StacApiIO  # slow to import, and seldom needed
    from urllib3 import Retry

    retry = Retry(
        retries, backoff_factor=_FIRST_WAIT_S, status_forcelist=_BUSY_STATUSES, allowed_methods=None
    )
    return StacApiIO(timeout=_TIMEOUT_S, max_retries=retry)
