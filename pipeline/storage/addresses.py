"""Keep the passwords and tokens of server addresses out of everything that is shown or stored."""

import re
from urllib.parse import unquote

_CREDENTIALS = re.compile(r"(?<=://)(.*)@", re.DOTALL)
_secrets: set[str] = set()


def public(address: str) -> str:
    """The address without its user, password and query."""
    return _CREDENTIALS.sub("", address).partition("?")[0]


def guard(address: str | None) -> None:
    """Remember an address's secrets, for `scrub` to find in the messages of other libraries."""
    if not address:
        return
    found = _CREDENTIALS.search(address)
    secrets = [found[1].split(":", 1)[-1]] if found else []
    query = _CREDENTIALS.sub("", address).partition("?")[2]
    secrets += [value for key, _, value in (pair.partition("=") for pair in query.split("&")) if _is_secret(key)]
    # An unescaped @ makes libraries take the rest of the password for the host's name.
    secrets += [part for secret in secrets for part in secret.split("@")]
    _secrets.update(form for secret in secrets if secret for form in (secret, unquote(secret)))


def scrub(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def _is_secret(key: str) -> bool:
    return re.search("pass|pwd|token|secret|key|sig|auth", key, re.IGNORECASE) is not None
