"""An S3 on loopback: moto, behind a gate that checks the role and injects faults."""

import contextlib
import logging
import re
import socket
import threading
from dataclasses import dataclass
from urllib.parse import parse_qs, quote

from moto.core import DEFAULT_ACCOUNT_ID
from moto.moto_server.werkzeug_app import create_backend_app
from moto.s3.models import s3_backends
from werkzeug.serving import make_server

BUCKET, KEY = "bucket", "MADEUPKEY"
SECRET = "made/up+Zq7SecretZq7"
#: What gives the secret away, whichever way its slash and its plus are escaped.
TELLTALE = b"Zq7SecretZq7"
#: Nothing may ask a metadata address, or read this machine's own credentials.
ENVIRONMENT = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
    "AWS_CONFIG_FILE": "/dev/null",
    "AWS_ACCESS_KEY_ID": "NOBODY",
    "AWS_SECRET_ACCESS_KEY": "nothing",
}
ANSWERS = {"403": ("403 Forbidden", "AccessDenied"), "503": ("503 Service Unavailable", "SlowDown")}


@dataclass
class Fault:
    kind: str  #: "403", "503", "drop" before the answer, or "cut" in the middle of it.
    requests: str  #: A pattern for "METHOD key".
    times: float = float("inf")
    hits: int = 0


class Store(contextlib.ExitStack):
    """Its one role may use the keys under `team/`, and nothing else of the bucket."""

    def __init__(self):
        super().__init__()
        logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
        self.moto, self.backend = create_backend_app("s3"), s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self.backend.create_bucket(BUCKET, "us-east-1")
        self.faults, self.copied, self.lock = [], [], threading.Lock()
        self.server = make_server("127.0.0.1", 0, self.answer, threaded=True)
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        self.callback(self.backend.reset)
        self.callback(self.server.shutdown)

    def uri(self, path, login=f"{KEY}:{SECRET}@"):
        endpoint = quote(f"127.0.0.1:{self.server.port}")
        return f"s3://{login}{BUCKET}/team/{path}?scheme=http&region=us-east-1&endpoint_override={endpoint}"

    def files(self, under=""):
        keys = self.backend.get_bucket(BUCKET).keys
        with self.lock:
            return {name[5:]: keys[name].value for name in list(keys) if name.startswith(f"team/{under}")}

    @contextlib.contextmanager
    def failing(self, *fault):
        self.faults.append(Fault(*fault))
        try:
            yield
        finally:
            hits = self.faults.pop().hits
        assert hits, f"no request met the fault {fault}"

    def answer(self, request, respond):
        key = request["PATH_INFO"].removeprefix(f"/{BUCKET}").lstrip("/")
        query = parse_qs(request["QUERY_STRING"], keep_blank_values=True)
        key = key or query.get("prefix", [""])[0]
        is_allowed = f"Credential={KEY}/" in request.get("HTTP_AUTHORIZATION", "") and (
            key.startswith("team/") or "delete" in query
        )
        with self.lock:
            kind = self._fault(f"{request['REQUEST_METHOD']} {key}") if is_allowed else "403"
            self.copied += [key] * ("HTTP_X_AMZ_COPY_SOURCE" in request)
            if kind in (None, "cut"):
                body = b"".join(self.moto(request, respond))
        if kind is None:
            yield body
        elif kind in ANSWERS:
            status, code = ANSWERS[kind]
            respond(status, [("Content-Type", "application/xml")])
            yield f"<Error><Code>{code}</Code><Message>{status}</Message></Error>".encode()
        else:
            if kind == "cut":
                yield body[: len(body) // 2]
            request["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            raise ConnectionResetError

    def _fault(self, request):
        for fault in self.faults:
            if fault.hits < fault.times and re.search(fault.requests, request):
                fault.hits += 1
                return fault.kind
        return None
