"""Helpers that keep the passwords and tokens in server addresses out of everything that is shown or stored."""

import re
from urllib.parse import unquote

_CREDENTIALS = re.compile(r"(?<=://)(.*)@", re.DOTALL)  # USER:PASSWORD, up to the last @
_secrets: set[str] = set()


def redact(address: str) -> str:
    """Return an address without its user, password and query."""
    return _CREDENTIALS.sub("", address).partition("?")[0]


def remember_secrets(address: str | None) -> None:
    """Remember the password and tokens in an address, so that `scrub` finds them in other libraries' messages."""
    if not address:
        return
    secrets = []
    if credentials := _CREDENTIALS.search(address):
        secrets.append(credentials[1].split(":", 1)[-1])  # without a colon, all of it is a token
    query = _CREDENTIALS.sub("", address).partition("?")[2]
    for parameter in query.split("&"):
        name, _, value = parameter.partition("=")
        if _names_a_secret(name):
            secrets.append(value)
    for secret in secrets:
        # With an unescaped @, libraries mistake the rest of the password for the host name, and may print that part.
        for text in (secret, *secret.split("@")):
            if text:
                _secrets.update((text, unquote(text)))


def scrub(text: str) -> str:
    """Return a text with every remembered secret replaced by `***`."""
    for secret in sorted(_secrets, key=len, reverse=True):  # longest first, since one may contain another
        text = text.replace(secret, "***")
    return text


def _names_a_secret(query_key: str) -> bool:
    """Return whether the name of a query parameter suggests that its value is a secret."""
    return re.search("pass|pwd|token|secret|key|sig|auth", query_key, re.IGNORECASE) is not None
