// A round pillar in a channel twice as wide, in millimetres, with 20 edges round it.
SetFactory("OpenCASCADE");
Rectangle(1) = {-15, -2, 0, 30, 4};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-3;
Physical Curve("inlet", 1) = Curve In BoundingBox{-15 - e, -2 - e, -e, -15 + e, 2 + e, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{15 - e, -2 - e, -e, 15 + e, 2 + e, e};
Physical Curve("pillar", 4) = Curve In BoundingBox{-1 - e, -1 - e, -e, 1 + e, 1 + e, e};
Physical Surface("fluid", 5) = {3};
Mesh.MeshSizeMax = 1.5;
Mesh.MeshSizeFromCurvature = 20;
