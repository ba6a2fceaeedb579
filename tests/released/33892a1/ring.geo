// ring.msh was made from this with: gmsh -2 ring.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 2};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
inner() = Curve In BoundingBox{-1.1, -1.1, -1, 1.1, 1.1, 1};
outer() = Curve{:};
outer() -= inner();
Physical Curve("inner", 1) = inner();
Physical Curve("outer", 2) = outer();
Physical Surface("fluid", 3) = {3};
Transfinite Curve{:} = 13;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeMax = 2;
Mesh.ElementOrder = 2;
