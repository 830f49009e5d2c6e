"""Running one training job from its config."""
