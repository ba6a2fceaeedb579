def parent_of(mesh): return None
