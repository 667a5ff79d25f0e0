"""Tells the credentials in a tracking URI from its address, so that they are used but never stored or shown.

People paste passwords without escaping them, so a URI is not split as its standard says. All that stands between `://`
and the `@` before the host is taken as credentials. Of the options after `?`, only known harmless ones are kept.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

MASK = "***"  # what version 0.1.0 stored in place of a password
HARMLESS_OPTIONS = {"charset", "connect_timeout", "driver", "host", "port", "sslmode", "timeout", "unix_socket"}
SECRET_NAME = r"[\w.-]*(?:pass|pwd|token|secret|key|auth|cred|sig|jwt|user|uid|odbc_connect)[\w.-]*"
SECRET_OPTION = re.compile(rf"[?&;#]({SECRET_NAME})=(.*?)(?=&[\w.-]+=|$)", re.IGNORECASE | re.DOTALL)
HOST_AND_PATH = r"(?:\[[\da-fA-F:.]+\]|[\w.,%-]*)(?::\d+)?(?:/[^@?#;]*)?"
# An address whose path may have an @, as behind JupyterHub. Its host must be unmistakable.
PLAIN_ADDRESS = r"(?:localhost|\[[\da-fA-F:.]+\]|[\w-]+(?:\.[\w-]+)+)(?::\d+)?/[^?#;]*\?*"
FILE_PREFIXES = ("sqlite:///", "file:")


class Parts(NamedTuple):
    """A URI is `scheme + user + "@" + address + options`, where it has a user."""

    scheme: str  # with its ://
    user: str  # NAME:PASSWORD, or a token
    address: str
    options: str  # with the character that starts them


def split(uri: str) -> Parts:
    """The parts of a URI, as they were typed."""
    match = re.match(r"\s*[A-Za-z][\w+.:-]*?://", uri)
    scheme = match[0] if match else ""
    rest = uri.removeprefix(scheme)
    if uri.startswith(FILE_PREFIXES) or not (scheme or re.match(r"[^/\\]+?:(?![/\\]).*@", uri)):
        secret = SECRET_OPTION.search(rest)
        end = secret.start() if secret else len(rest)
        return Parts(scheme, "", rest[:end], rest[end:])
    start = _start_of_address(rest)
    address = re.split("[?#;]", rest[start:])[0]
    return Parts(scheme, rest[:start].removesuffix("@"), address, rest[start + len(address) :])


def _start_of_address(rest: str) -> int:
    """The first place from which the rest is an address with options, and has no @ but in a secret option."""
    for start in (0, *(match.end() for match in re.finditer("@", rest))):
        public = SECRET_OPTION.sub("?", rest[start:])
        if re.fullmatch(rf"{HOST_AND_PATH}(?:[?#;][^@]*)?", public):
            return start
        if start == 0 and re.fullmatch(PLAIN_ADDRESS, public):
            return start
    return rest.rfind("@") + 1


def without_credentials(uri: str) -> str:
    """The URI as it may be stored and shown."""
    scheme, _, address, options = split(uri)
    kept = [each for each in options[1:].split("&") if each.partition("=")[0].lower() in HARMLESS_OPTIONS]
    kept = [each.partition(";")[0] for each in kept]
    return scheme + address + ("?" + "&".join(kept) if kept else "")


def for_client(uri: str) -> tuple[str, str | None]:
    """The URI with its credentials escaped, as a client can read it, and a bearer token if it had one.

    MLflow's HTTP client reads neither a bare token nor options, so they become the token or the user.
    """
    scheme, user, address, options = split(uri)
    name, colon, password = user.partition(":")
    token = None
    if password == MASK:
        name = colon = password = ""
    if scheme.lower() in ("http://", "https://"):
        if name and not colon:
            name, token = "", unquote(name)
        for key, value in SECRET_OPTION.findall(options):
            if re.search("pass|pwd", key, re.IGNORECASE):
                colon, password = ":", value
            elif re.search("user|uid", key, re.IGNORECASE):
                name = value
            else:
                token = unquote(value)
        if colon and token and not name:
            name, token = token, None
        options = ""
    user = _escaped(name) + colon + _escaped(password)
    return scheme + (f"{user}@" if user else "") + address + options, token


def _escaped(text: str) -> str:
    """Escapes what needs it, and leaves alone the escapes that are there."""
    return quote(re.sub(r"%(?![\da-fA-F]{2})", "%25", text), safe="%")


def scrubbed(text: str, uri: str = "") -> str:
    """A message without the credentials of `uri`, or those of any other URI in it."""
    _, user, _, options = split(uri)
    text = text.replace(uri, without_credentials(uri))
    text = re.sub(r"[A-Za-z][\w+.-]*://\S*[^\s'\".,)`]", _scrubbed_match, text)
    secrets = [user.partition(":")[2] or user.rstrip(":")]
    secrets += [value for key, value in SECRET_OPTION.findall(options) if not re.search("user|uid", key.lower())]
    for secret in secrets:
        for form in (secret, unquote(secret), _escaped(secret)):
            if len(form) > 3:  # A shorter one would match parts of ordinary words.
                text = text.replace(form, MASK)
    return text


def _scrubbed_match(match: re.Match[str]) -> str:
    has_credentials = split(match[0]).user or SECRET_OPTION.search(match[0])
    return without_credentials(match[0]) if has_credentials else match[0]


def arguments_without_credentials(arguments: Sequence[str]) -> list[str]:
    """A command's overrides as they may be stored. The model's parameters are left as they are."""
    return [_argument_without_credentials(each) for each in arguments]


def _argument_without_credentials(argument: str) -> str:
    key, equals, value = argument.partition("=")
    name = key.strip().lstrip("+")
    if re.fullmatch(r"(upstream\.)*tracking\.uri", name):
        mark = value[0] if value.startswith(("'", '"')) else ""
        return f"{key}={mark}{without_credentials(value.removeprefix(mark).removesuffix(mark))}{mark}"
    if not re.fullmatch(r"(upstream\.)*(tracking|upstream)", name):
        return argument

    def cleaned(match: re.Match[str]) -> str:
        return match["key"] + _argument_without_credentials(f"tracking.uri={match['uri']}").partition("=")[2]

    in_mapping = r"""(?P<key>\buri\s*:\s*)(?P<uri>'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|(?:\$\{[^}]*\}|\\.|[^,}])*)"""
    return key + equals + re.sub(in_mapping, cleaned, value)


def config_without_credentials(config: Mapping[str, Any]) -> dict[str, Any]:
    """An experiment's keys as they may be stored, with those of the stages before it."""
    stored = dict(config)
    for key, value in config.items():
        if isinstance(value, Mapping) and key in ("tracking", "upstream"):
            stored[key] = config_without_credentials(value)
        elif isinstance(value, str) and key in ("uri", "tracking.uri"):
            stored[key] = without_credentials(value)
    return stored
