"""The tasks that a job trains: a ready problem on images, and a user's own."""
