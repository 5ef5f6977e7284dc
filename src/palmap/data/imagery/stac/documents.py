"""Turns STAC documents into pystac's items, assets and links.

pystac's own readers are not used. They refuse documents that are good enough to read imagery from,
such as an item without `stac_version`, and they follow an object's links when they need its root.
The objects made here have no root, so pystac never opens anything.

pystac is imported only inside the functions: most inputs hold no STAC.
"""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urljoin, urlsplit

import numpy as np

from palmap.core.errors import InputError, redact_urls
from palmap.data.rasters.remote import is_url

if TYPE_CHECKING:
    import pystac


@dataclass(frozen=True)
class StacDocument:
    """A catalogue, a collection, an API's landing page, an item or a list of items.

    Attributes:
        location: The address or absolute path that its relative links start from.
        content: Its JSON.
    """

    location: str
    content: dict[str, Any]

    @property
    def type(self) -> object:
        return self.content.get("type")

    @property
    def id(self) -> object:
        return self.content.get("id")

    def links(self, *relations: str) -> "list[pystac.Link]":
        """Return its well-formed links of these relations, in the document's order."""
        return [
            _parse_link(link)
            for link in _dicts_in(self.content.get("links"))
            if link.get("rel") in relations and isinstance(link.get("href"), str)
        ]

    def items(self) -> "list[pystac.Item]":
        """Return the item that it is, or the items that it lists, located where it is."""
        is_list = self.type == "FeatureCollection"
        features = _dicts_in(self.content.get("features")) if is_list else [self.content]
        return [_parse_item(feature, self.location) for feature in features if _is_item(feature)]

    def page_items(self) -> "list[pystac.Item]":
        """Return the items on a page of an API, located at their own address if they give one."""
        items = []
        for feature in filter(_is_item, _dicts_in(self.content.get("features"))):
            self_links = StacDocument(self.location, feature).links("self")
            has_address = self_links and is_url(self_links[0].href)
            items.append(_parse_item(feature, self_links[0].href if has_address else self.location))
        return items


def item_location(item: "pystac.Item") -> str:
    """Return the address or path that an item's relative links start from."""
    return item.get_self_href() or ""


def describe_item(item: "pystac.Item") -> str:
    """Return what messages call an item."""
    return f"{redact_urls(item_location(item))}, item {item.id}"


def item_identity(item: "pystac.Item") -> str:
    """Return an item's id, collection, platform and constellation as one lower-case text."""
    platform = item.properties.get("platform")
    constellation = item.properties.get("constellation")
    return f"{item.id} {item.collection_id} {platform} {constellation}".lower()


def item_date(item: "pystac.Item") -> np.datetime64:
    """Return the day of the acquisition, or the first day of a composite."""
    text = item.properties.get("start_datetime") or item.properties.get("datetime")
    with suppress(ValueError):
        date = np.datetime64(str(text)[:10], "D")
        if not np.isnat(date):
            return date
    raise InputError(
        f'{describe_item(item)} has the datetime "{text}". Give it one as 2018-03-14T10:00:00Z.'
    )


def resolve_href(location: str, href: str) -> str:
    """Return the address or path that a link stands for. A server cannot link to a local file."""
    scheme = urlsplit(href).scheme
    if is_url(location):
        if scheme == "file":
            raise InputError(f"{redact_urls(location)} links to {href}, a file on this machine.")
        return urljoin(location, href)
    if scheme and scheme != "file":
        return href
    path = unquote(urlsplit(href).path) if scheme else href
    return os.path.abspath(Path(location).parent / path)  # noqa: PTH100


def is_number(field: Any) -> bool:
    """Tell whether a JSON field is a number, or text that spells one."""
    try:
        float(field)
    except (TypeError, ValueError):
        return False
    return True


def _dicts_in(field: object) -> list[dict[str, Any]]:
    if not isinstance(field, list):
        return []
    return [element for element in field if isinstance(element, dict)]


def _is_item(feature: dict[str, Any]) -> bool:
    return feature.get("type") == "Feature" and isinstance(feature.get("assets"), dict)


def _parse_item(feature: dict[str, Any], location: str) -> "pystac.Item":
    import pystac

    properties = feature.get("properties")
    if not isinstance(properties, dict):
        properties = {}
    # A bad date is a fault only in an item that is used, so `item_date` parses it later. Until
    # then the item has no datetime, which pystac allows if it has the keys of a period.
    item = pystac.Item(
        id=feature.get("id"),  # type: ignore[arg-type]
        geometry=feature.get("geometry"),
        bbox=feature.get("bbox"),
        datetime=None,
        properties={"start_datetime": None, "end_datetime": None} | properties,
        collection=feature.get("collection"),
    )
    item.add_link(_parse_link({"rel": "self", "href": location}))
    for key, fields in feature["assets"].items():
        if isinstance(fields, dict) and isinstance(fields.get("href"), str):
            asset = pystac.Asset.from_dict(fields)
            asset.href = fields["href"]  # pystac turns backslashes into slashes
            item.add_asset(key, asset)
    return item


def _parse_link(fields: dict[str, Any]) -> "pystac.Link":
    import pystac

    # pystac would rewrite the address: its backslashes, and a relative "self" from this folder.
    link = pystac.Link.from_dict(fields | {"href": "/"})
    link.target = fields["href"]
    return link
