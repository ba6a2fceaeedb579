"""The program that `cad.meshed` runs. It imports Gmsh, and nothing from the rest of the package."""
