"""Keep the passwords and signed queries of URLs out of all that is printed or stored."""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote

_URL_IN_TEXT = re.compile(r"\b[a-z][a-z\d+.-]+:/{1,2}(?:[^\s'\"<>]|'(?=\w))+", re.IGNORECASE)
# Of fsspec's chains, such as "simplecache::https://host/a", the last link has the host.
_SCHEME = re.compile(r"(?:.*?::(?=[a-z][a-z\d+.-]+://))*(?P<name>[^:]*):/{1,2}", re.IGNORECASE)
_HOST = re.compile(r"(?:\[[^]]*\]|[^:@]*)(?::\d*)?")
# After a name without a dot, which may be a user's, a host may still follow a "/" in a password.
_LATER_HOST = re.compile(
    r"(?!localhost)[^/?#]*:(?:[^/?#]*@)?[^./?#@]*[/?#].*@(?=[\w-]+\.[\w.:-]+/)"
)
# In "z??.tif" a question mark stands for any one character.
_PATTERN_END = r"(?:\.(?:tiff?|png|jpe?g|bmp|svs|dv|npy|zarr|n5|zip|ozx|xml|ome)|\*)/?\Z"
_WEB_QUERY = re.compile(rf"\?(?=[^?]*=).*|\?(?![^?]*{_PATTERN_END})[^?]+\Z", re.I | re.S)
_OTHER_QUERY = re.compile(rf"\?(?=[^?]*=)(?!.*{_PATTERN_END}).*", re.I | re.S)
_WEB = ("http", "https")
_SHORTEST_SECRET = 4  # to blank out the 1 of "?download=1" would garble a message


class Url(NamedTuple):
    """A URL in parts. `address` may be shown, and the rest may not.

    `login` is the user and password, or a token. `query` begins with its question mark.
    """

    address: str
    login: str = ""
    query: str = ""

    @classmethod
    def parse(cls, text: str) -> "Url":
        """The parts of a URL as people type it, who do not escape a "/" in a password."""
        if (scheme := _SCHEME.match(text)) is None:
            return cls(text)
        rest, is_web = text[scheme.end() :], scheme["name"].lower() in _WEB
        authority = re.split("[/?#]", rest)[0]
        end = authority.rfind("@")
        if not re.fullmatch(r"[^:]*\.[^:]*:\d+", authority) and (later := _LATER_HOST.match(rest)):
            end = later.end() - 1
        elif not _HOST.fullmatch(authority[end + 1 :]):
            end = rest.find("@", len(authority))
        # Azure's "container@account" and SSH's "user@host" are a part of the address.
        login = rest[:end] if end > 0 and (is_web or ":" in rest[:end]) else ""
        rest = rest[end + 1 :] if login else rest
        rest = rest.partition("#")[0] if is_web else rest
        query = found[0] if (found := (_WEB_QUERY if is_web else _OTHER_QUERY).search(rest)) else ""
        return cls(scheme[0] + rest.removesuffix(query), login, query)

    @property
    def is_ambiguous(self) -> bool:
        """Whether the host is only guessed. A password must never go to the wrong one."""
        return bool(re.search("[/?#]", self.login))

    def revealed(self) -> str:
        """The whole URL, for a driver alone."""
        scheme = _SCHEME.match(self.address)
        if not (self.login and scheme):
            return self.address + self.query
        return f"{scheme[0]}{_escaped(self.login)}@{self.address[scheme.end() :]}{self.query}"

    def redact(self, text: str) -> str:
        """A text without this URL's secrets, even where a server has quoted one alone."""
        values = [pair.partition("=")[2] or pair for pair in self.query[1:].split("&")]
        secrets = {self.login.partition(":")[2] or self.login, *values}
        spellings = {spell(each) for each in secrets for spell in (str, _escaped, quote, unquote)}
        text = without_secrets(text.replace(self.revealed(), self.address))
        for secret in sorted(spellings, key=len, reverse=True):
            if len(secret) >= _SHORTEST_SECRET and secret not in self.address:
                text = text.replace(secret, "...")
        return text


def without_secrets(text: str) -> str:
    """A text in which each URL is cut down to its address."""
    return _URL_IN_TEXT.sub(lambda found: Url.parse(found[0]).address, text)


def _escaped(login: str) -> str:
    return re.sub(r"[][@]|(?<=:):", lambda found: quote(found[0], safe=""), login)
