// A channel that repeats in x, with two layers. The periodic-*.msh files are Gmsh's output for it in each format.
// periodic-hexagon.msh is a rhombus that repeats both ways, periodic-cube.msh a cube that repeats in x and y,
// and periodic-sector.msh a quarter of a ring whose ends are turned copies.
h = 0.45;
Point(1) = {0, 0, 0, h}; Point(2) = {2, 0, 0, h}; Point(3) = {2, 0.5, 0, h}; Point(4) = {2, 1, 0, h};
Point(5) = {0, 1, 0, h}; Point(6) = {0, 0.5, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {5, 4}; Line(5) = {6, 5}; Line(6) = {1, 6}; Line(7) = {6, 3};
Curve Loop(1) = {1, 2, -7, -6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, 3, -4, -5}; Plane Surface(2) = {2};
Periodic Curve{2, 3} = {6, 5} Translate {2, 0, 0};
Physical Curve("left", 1) = {5, 6}; Physical Curve("right", 2) = {2, 3};
Physical Curve("bottom", 3) = {1}; Physical Curve("top", 4) = {4};
Physical Surface("lower", 5) = {1}; Physical Surface("upper", 6) = {2}; Physical Surface("all", 7) = {1, 2};
