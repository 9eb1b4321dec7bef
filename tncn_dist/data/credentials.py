"""Keeps the secret of a URI such as `s3://key:secret@bucket/run` out of all that is printed or stored.

The secret is taken out where a URI enters the program, and only this module's memory holds it. The rest of
the program passes `s3://key:***@bucket/run` around, and the secret is put back to open the file system.
"""

from urllib.parse import parse_qs, quote, unquote

from tncn_dist.errors import HIDDEN, PASSWORD, SIGNATURE, without_secrets


class Keyring:
    """It can be sent to a worker. It is no dict, so that nothing which logs its arguments shows a secret."""

    def __init__(self) -> None:
        self._passwords: dict[tuple[str, str, str], str] = {}  # by scheme, endpoint and user
        self._logins: dict[tuple[str, str, str], str] = {}  # the latest, by scheme, endpoint and bucket
        self._signatures: dict[tuple[str, str], str] = {}  # by host and query

    def take_over(self, other: "Keyring") -> None:
        for name, known in vars(other).items():
            vars(self)[name].update(known)

    def withhold(self, uri: str) -> str:
        """Remember the URI's secrets, and return it without them."""
        hidden = without_secrets(uri)
        if (login := PASSWORD.match(uri)) and login["secret"] != HIDDEN:
            # AWS's secrets hold slashes, which people paste as they are.
            secret, where = quote(unquote(login["secret"]), safe=""), (login["scheme"], _endpoint(hidden))
            self._passwords[*where, login["user"]] = secret
            self._logins[*where, _host(hidden)] = f"{login['user']}:{secret}@"
        if (signature := SIGNATURE.search(uri)) and signature["secret"] != HIDDEN:
            self._signatures[_host(hidden), hidden.partition("?")[2]] = signature["secret"]
        return hidden

    def reveal(self, hidden: str) -> str:
        """The URI to open.

        A stored run may name a key that this process was not given. Then the key that it was given for the
        same bucket serves, or else the environment's credentials.
        """
        uri = hidden
        if login := PASSWORD.match(hidden):
            where = login["scheme"], _endpoint(hidden)
            secret = self._passwords.get((*where, login["user"]))
            known = f"{login['user']}:{secret}@" if secret else self._logins.get((*where, _host(hidden)), "")
            uri = f"{login['scheme']}://{known}{hidden[login.end() :]}"
        if signature := self._signatures.get((_host(hidden), hidden.partition("?")[2])):
            uri = uri.replace(f"sig={HIDDEN}", f"sig={signature}")
        return uri


def _host(hidden: str) -> str:
    return hidden.partition("://")[2].partition("?")[0].partition("/")[0].rpartition("@")[2]


def _endpoint(hidden: str) -> str:
    return parse_qs(hidden.partition("?")[2]).get("endpoint_override", [""])[0]


KEYRING = Keyring()
