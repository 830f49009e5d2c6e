name: one_peer
