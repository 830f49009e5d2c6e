"""Which processes there are, and how bytes reach them."""
