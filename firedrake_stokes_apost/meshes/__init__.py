"""Where meshes come from, and what their boundaries are called."""
