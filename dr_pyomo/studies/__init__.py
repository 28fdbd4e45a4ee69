"""Questions about a plant that go beyond one set of readings."""
