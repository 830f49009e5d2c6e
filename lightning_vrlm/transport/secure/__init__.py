"""The transport between sites: gRPC with mutual TLS, over only those links that can exist."""
