"""Maximum likelihood: the objective, its gradient from moments, and the optimisers."""
