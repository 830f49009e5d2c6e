"""The transport between sites: gRPC with mutual TLS, over only those links that can exist."""

import os

# gRPC reads these as it is imported. Its log is the only place that tells of a failed handshake.
os.environ.update(GRPC_VERBOSITY="INFO", GRPC_ENABLE_FORK_SUPPORT="0", GRPC_DNS_RESOLVER="native")
