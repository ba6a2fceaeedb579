// A cylinder of radius 1 at a distance `gap` from the middle of a channel's floor. The channel is 6 high.
SetFactory("OpenCASCADE");
gap = 0.5;
Rectangle(1) = {-10, 0, 0, 20, 6};
Disk(2) = {0, 1 + gap, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-4;
Physical Curve("inlet", 1) = Curve In BoundingBox{-10 - e, -e, -e, -10 + e, 6 + e, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{10 - e, -e, -e, 10 + e, 6 + e, e};
Physical Curve("fibre", 3) = Curve In BoundingBox{-1 - e, gap - e, -e, 1 + e, 2 + gap + e, e};
Physical Surface("fluid", 4) = {3};
Mesh.MeshSizeMax = 2;
