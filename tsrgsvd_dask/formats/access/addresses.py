"""Tell whether two spellings of a path or URL name the same place."""

import os
import posixpath
from pathlib import Path
from urllib.parse import unquote, urlsplit

from fsspec.registry import known_implementations

from .locations import Location, is_url

_GATEWAYS = {".amazonaws.com": "s3", "storage.googleapis.com": "gs"}
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "FSSPEC_S3_ENDPOINT_URL")


def contains(outer: Location, inner: Location) -> bool:
    """Whether ``inner`` is ``outer`` or lies below it, through links and other names of one service too."""
    endpoints = _endpoints(outer) | _endpoints(inner)
    (service, root), (inner_service, path) = _address(outer, endpoints), _address(inner, endpoints)
    if service != inner_service:
        return False
    if f"{path}/".startswith(f"{root.rstrip('/')}/"):
        return True
    # A second mount of one folder, or another case of its name.
    if service or not os.path.exists(root):
        return False
    return any(above.exists() and above.samefile(root) for above in (Path(path), *Path(path).parents))


def _address(place: Location, endpoints: set[str]) -> tuple[str, str]:
    """The service, empty for this machine's files, and the path within it."""
    # In a chain such as simplecache::s3://..., the last link says where the bytes are.
    last = place.path if place.local else place.path.partition("?")[0].rpartition("::")[2]
    scheme, _, path = last.partition("://") if is_url(last) else ("file", "", last)
    scheme = scheme.lower()
    if scheme in ("file", "local"):
        return "", os.path.realpath(os.path.expanduser(path)).replace(os.sep, "/")
    if scheme in ("http", "https"):
        scheme, path = _behind_gateway(last, endpoints)
    elif scheme in ("abfs", "abfss", "az"):  # CONTAINER@ACCOUNT.HOST/KEY
        host, _, key = path.partition("/")
        scheme, path = "abfs", f"{host.partition('@')[0]}/{key}"
    else:
        path = Location(last).name.partition("://")[2]
    return known_implementations.get(scheme, {}).get("class", scheme), posixpath.normpath(
        f"/{path.lstrip('/')}"
    )


def _behind_gateway(url: str, endpoints: set[str]) -> tuple[str, str]:
    """The bucket and key that a web address of an object store stands for; else its host and path."""
    host, path = _host(url), unquote(urlsplit(url).path)
    for ending, scheme in (_GATEWAYS | dict.fromkeys(endpoints, "s3")).items():
        if host.endswith(ending):
            prefix = f".{host.removesuffix(ending)}"
            bucket = prefix.rpartition(".s3")[0] if ending == ".amazonaws.com" else prefix
            return scheme, bucket.strip(".") + path
    return "http", host + path


def _host(url: str) -> str:
    return urlsplit(url).netloc.rpartition("@")[2].lower().removesuffix(":80").removesuffix(":443")


def _endpoints(place: Location) -> set[str]:
    urls = [
        options.get("endpoint_url") for options in (place.options, place.options.get("client_kwargs") or {})
    ]
    return {_host(url) for url in (*urls, *map(os.environ.get, _ENDPOINT_VARIABLES)) if url} - {""}
