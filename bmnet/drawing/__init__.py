"""Pictures of a model. The modules here import matplotlib, which is an extra."""
