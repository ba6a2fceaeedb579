// The unit square, with an untagged bottom, a tagged interior line, and a name that covers two tags' facets.
// The square-*.msh files are Gmsh's output for it in each format, but for 4.0-binary-untagged, which is meshio's.
Point(1) = {0, 0, 0, 0.6}; Point(2) = {1, 0, 0, 0.6}; Point(3) = {1, 1, 0, 0.6}; Point(4) = {0, 1, 0, 0.6};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1}; Line(5) = {1, 3};
Curve Loop(1) = {1, 2, -5}; Plane Surface(1) = {1};
Curve Loop(2) = {-4, -3, -5}; Plane Surface(2) = {2};
Physical Curve("entrée gauche", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("lid", 3) = {3};
Physical Curve("diagonal", 4) = {5};
Physical Curve("ends", 5) = {2, 4};
Physical Surface("fluid", 6) = {1, 2};
Physical Surface("half", 7) = {1};
