"""Finds STAC items, by walking a static catalogue or by searching an API."""

import json
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urljoin, urlsplit

import numpy as np
import shapely

from palmap.core.errors import InputError, redact_urls
from palmap.core.limits import MAX_STAC_ITEMS
from palmap.data.imagery.area import AreaOfInterest
from palmap.data.imagery.scan import THREADS
from palmap.data.json_files import read_json
from palmap.data.rasters.remote import http_client, is_url
from palmap.data.settings import DataSettings

_PAGE = 100


class Item(NamedTuple):
    """A STAC item, and the address or path that its relative links start from."""

    content: dict[str, Any]
    base: str

    def __str__(self) -> str:
        return f"{redact_urls(self.base)}, item {self.content.get('id')}"

    @property
    def properties(self) -> dict[str, Any]:
        return dict(self.content.get("properties") or {})

    def date(self) -> np.datetime64:
        """Return the day of the acquisition, or the first day of a composite."""
        text = self.properties.get("start_datetime") or self.properties.get("datetime")
        try:
            if not np.isnat(date := np.datetime64(str(text)[:10], "D")):
                return date
        except ValueError:
            pass
        raise InputError(f'{self} has the datetime "{text}". Give it one as 2018-03-14T10:00:00Z.')


def resolve(base: str, href: str) -> str:
    """Return the address or path that a link stands for. A server cannot link to a local file."""
    scheme = urlsplit(href).scheme
    if is_url(base):
        if scheme == "file":
            raise InputError(f"{redact_urls(base)} links to {href}, a file on this machine.")
        return urljoin(base, href)
    if scheme and scheme != "file":
        return href
    path = Path(base).parent / (unquote(urlsplit(href).path) if scheme else href)
    return os.path.abspath(path)  # noqa: PTH100


def items_in(content: dict[str, Any], base: str) -> list[Item]:
    """Return the item that a document is, or the items that it lists."""
    features = content.get("features") if content.get("type") == "FeatureCollection" else [content]
    return [
        Item(feature, base)
        for feature in (features if isinstance(features, list) else ())
        if isinstance(feature, dict)
        and feature.get("type") == "Feature"
        and isinstance(feature.get("assets"), dict)
    ]


def is_wanted(item: Item, settings: DataSettings) -> bool:
    cloud = item.properties.get("eo:cloud_cover")
    collection = item.content.get("collection") or settings.collection
    too_cloudy = isinstance(cloud, int | float) and cloud > settings.max_cloud
    return not too_cloudy and settings.collection in (None, collection)


def find_items(
    location: str, settings: DataSettings, area: AreaOfInterest | None, period: np.ndarray
) -> list[Item]:
    """Return the items in the collection, area and period that are asked for."""
    root = _fetch(location, settings)
    links = {link.get("rel"): link for link in reversed(_links(root))}
    if is_url(location) and ("search" in links or "items" in links):
        found = _search(location, root, settings, area, period)
    elif root.get("type") == "FeatureCollection" and "next" in links and is_url(location):
        found = _paged(location, http_client(settings.retries).get_pages(location, "GET"))
    elif items_in(root, location) or {"child", "item"} & links.keys():
        found = _walk(location, root, settings)
    else:
        raise InputError(
            f"data.path: {redact_urls(location)} is no STAC catalogue, API or item, or it is "
            "empty. Check it."
        )
    items = [
        item
        for item in found
        if is_wanted(item, settings)
        and period[0] <= item.date() <= period[1]
        and (area is None or _touches(item, area))
    ]
    if not items:
        raise InputError(
            f"data.path: {redact_urls(location)} has no item that matches. Check "
            "data.collection, data.bbox, data.start, data.end and data.max_cloud."
        )
    return items


def _search(
    location: str,
    root: dict[str, Any],
    settings: DataSettings,
    area: AreaOfInterest | None,
    period: np.ndarray,
) -> Iterator[Item]:
    from pystac_client import ItemSearch  # slow to import, and seldom needed

    searches = [link for link in _links(root) if link["rel"] == "search"]
    if area is None or (searches and not settings.collection):
        raise InputError(
            f"data.path: {redact_urls(location)} is a STAC API. Say what to search for, with "
            "data.collection=NAME and data.bbox=[west,south,east,north] or data.area=FILE."
        )
    link = max(
        searches or [link for link in _links(root) if link["rel"] == "items"],
        key=lambda link: link.get("method") == "POST",
    )
    first = f"{period[0]}T00:00:00Z" if settings.start else ".."
    last = f"{period[1]}T23:59:59Z" if settings.end else ".."
    url = resolve(location, link["href"])
    search = ItemSearch(
        url,
        method=link.get("method", "GET"),
        stac_io=http_client(settings.retries),
        limit=_PAGE,
        collections=settings.collection if searches else None,
        bbox=settings.bbox or area.shape.bounds,
        datetime=f"{first}/{last}" if settings.start or settings.end else None,
    )
    return _paged(url, search.pages_as_dicts())


def _paged(url: str, pages: Iterator[dict[str, Any]]) -> Iterator[Item]:
    seen: set[tuple[str, str]] = set()
    with _asking(url):
        for page in pages:
            before = len(seen)
            for item in items_in(page | {"type": "FeatureCollection"}, url):
                key = str(item.content.get("collection")), str(item.content.get("id"))
                own = [link["href"] for link in _links(item.content) if link["rel"] == "self"]
                if key not in seen:
                    seen.add(key)
                    yield item._replace(base=own[0]) if own and is_url(own[0]) else item
            if len(seen) == before:
                raise InputError(f"{redact_urls(url)} repeats its pages. Try again later.")
            _check_count(url, max(len(seen), page.get("numberMatched") or 0))


def _walk(location: str, root: dict[str, Any], settings: DataSettings) -> Iterator[Item]:
    level, seen = [(location, root)], {location}
    pool = ThreadPoolExecutor(THREADS)
    try:
        while level:
            below = []
            for base, content in level:
                yield from items_in(content, base)
                if content.get("type") == "Collection" and base != location:
                    has_children = any(link["rel"] == "child" for link in _links(content))
                    if settings.collection not in (None, content.get("id")) and not has_children:
                        continue
                links = (link for link in _links(content) if link["rel"] in ("child", "item"))
                targets = dict.fromkeys(resolve(base, link["href"]) for link in links)
                below += [target for target in targets if target not in seen]
                seen.update(targets)
            _check_count(location, len(seen))
            documents = pool.map(lambda target: _fetch(target, settings), below)
            level = list(zip(below, documents, strict=True))
    finally:
        pool.shutdown(cancel_futures=True)


def _fetch(location: str, settings: DataSettings) -> dict[str, Any]:
    if not is_url(location):
        return read_json(Path(location))
    with _asking(location):
        content = json.loads(http_client(settings.retries).request(location))
    return content if isinstance(content, dict) else {}


@contextmanager
def _asking(url: str) -> Iterator[None]:
    from pystac_client.exceptions import APIError

    try:
        yield
    except (APIError, ValueError) as error:
        status = getattr(error, "status_code", None)
        reason = f"HTTP {status}" if status else redact_urls(" ".join(str(error).split()))
        raise InputError(
            f"{redact_urls(url)} gave no STAC answer ({reason[:300]}). Check the address, or "
            "try again later with more data.retries."
        ) from error


def _links(content: dict[str, Any]) -> list[dict[str, Any]]:
    links = content.get("links")
    return [
        link
        for link in (links if isinstance(links, list) else ())
        if isinstance(link, dict) and "rel" in link and isinstance(link.get("href"), str)
    ]


def _touches(item: Item, area: AreaOfInterest) -> bool:
    box = list(item.content.get("bbox") or ())
    if len(box) not in (4, 6):
        return True
    (west, south), (east, north) = box[:2], box[len(box) // 2 :][:2]
    spans = [(west, east)] if west <= east else [(west, 180), (-180, east)]
    return any(area.shape.intersects(shapely.box(w, south, e, north)) for w, e in spans)


def _check_count(location: str, count: int) -> None:
    if count > MAX_STAC_ITEMS:
        raise InputError(
            f"{redact_urls(location)} has more than {MAX_STAC_ITEMS:,} items to look at, which "
            "is the limit. Narrow data.bbox, data.start and data.end, or name a part of it."
        )
