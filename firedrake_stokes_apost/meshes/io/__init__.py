"""Meshes from files: Gmsh's formats, and geometries that Gmsh meshes."""
