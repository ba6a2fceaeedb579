// A cylinder in a channel. Mesh it with: gmsh -2 cylinder.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {-5, -2, 0, 12, 4};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-3;
Physical Curve("inlet", 1) = Curve In BoundingBox{-5 - e, -2 - e, -e, -5 + e, 2 + e, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{7 - e, -2 - e, -e, 7 + e, 2 + e, e};
Physical Curve("walls", 3) = {Curve In BoundingBox{-5 - e, -2 - e, -e, 7 + e, -2 + e, e},
                              Curve In BoundingBox{-5 - e, 2 - e, -e, 7 + e, 2 + e, e}};
Physical Curve("cylinder", 4) = Curve In BoundingBox{-1 - e, -1 - e, -e, 1 + e, 1 + e, e};
Physical Surface("fluid", 5) = {3};
Mesh.MeshSizeMax = 1;
Mesh.MeshSizeFromCurvature = 48;
Mesh.ElementOrder = 2;  // curved cells
