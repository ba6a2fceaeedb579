"""What is asked: the equations' data and the boundary conditions. Nothing here sees a mesh."""
