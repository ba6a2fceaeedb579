"""What the data do between the points where they are sampled. docs/data.md explains the method."""
