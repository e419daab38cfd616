"""The boundary sweep, its two engines, and what can be read from its boundaries."""
