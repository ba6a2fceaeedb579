"""Charts, and pictures of meshes and flows."""
