"""Maximum likelihood for panel data, in which each subject's state is seen at a few times."""
