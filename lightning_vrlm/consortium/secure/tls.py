"""gRPC's servers and channels, on which both ends show a key that the plan lists."""

import re
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, cast

import grpc
from cryptography import x509

from lightning_vrlm.consortium.secure.keys import PrivateKey, PublicKey

MOST_MESSAGE_BYTES = 2**22
_OPTIONS = [
    ("grpc.max_receive_message_length", MOST_MESSAGE_BYTES),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.so_reuseport", 0),
    ("grpc.server_handshake_timeout_ms", 10_000),
]
Options = Sequence[tuple[str, Any]]


class Peer(NamedTuple):
    """A site or a relay in the plan. `address` is `host:port`, or None for a site that only dials out."""

    key: PublicKey
    address: str | None


class CallError(ConnectionError):
    """A call got no answer. The text gives the reason, and reads as a sentence when it follows the address."""

    @classmethod
    def of(cls, error: grpc.RpcError) -> "CallError":
        details = str(error.details()).lower()
        if code := re.search(r"proxy returned response code (\d+)", details):
            return cls(f"is not reached, since the proxy answers with the code {code[1]}")
        signs = "ssl", "tls", "handshake", "socket closed", "reset by peer", "broken pipe", "end of tcp"
        refused = any(sign in details for sign in signs) and "timed out" not in details
        return cls(
            "does not know this site's key, or has another than the plan lists" if refused else "does not answer"
        )


def serve(
    key: PrivateKey,
    trusted: Collection[PublicKey],
    address: str,
    methods: Mapping[str, "grpc.RpcMethodHandler[bytes, bytes]"],
    most_calls: int,
    options: Options = (),
) -> grpc.Server:
    """Start a server with these methods of the service `vrlm.Site`. Callers must show a `trusted` key."""
    server = grpc.server(
        ThreadPoolExecutor(most_calls), options=[*_OPTIONS, *options], maximum_concurrent_rpcs=most_calls
    )
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("vrlm.Site", dict(methods))])
    roots = b"".join(each.pem for each in (key.public, *trusted))
    try:
        server.add_secure_port(address, grpc.ssl_server_credentials([(key.pem, key.public.pem)], roots, True))
    except RuntimeError as error:
        raise OSError(f"Cannot listen on {address}.") from error
    server.start()
    return server


def dial(key: PrivateKey, theirs: PublicKey, target: str, proxy: str | None, options: Options = ()) -> grpc.Channel:
    """A channel to the holder of the key `theirs`. Through a proxy, TLS still runs from end to end, within CONNECT."""
    way = [("grpc.http_proxy", proxy)] if proxy else [("grpc.enable_http_proxy", 0)]
    credentials = grpc.ssl_channel_credentials(theirs.pem, key.pem, key.public.pem)
    return grpc.secure_channel(
        target, credentials, [*_OPTIONS, *options, *way, ("grpc.ssl_target_name_override", theirs.host)]
    )


def caller(context: grpc.ServicerContext, names: Mapping[PublicKey, str]) -> str | None:
    """The name for the caller's certificate, if it is listed. TLS has checked that the caller holds its private key."""
    shown = map(x509.load_pem_x509_certificate, cast("list[bytes]", context.auth_context().get("x509_pem_cert", [])))
    return next((names.get(PublicKey(each)) for each in shown), None)
