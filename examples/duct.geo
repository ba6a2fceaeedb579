// An open duct with a step in its floor. Mesh it with: gmsh -3 duct.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 3, 1, 1};
Box(2) = {1.5, 0, 0, 1.5, 1, 0.4};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
e = 1e-3;
Physical Surface("inlet", 1) = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
Physical Surface("outlet", 2) = Surface In BoundingBox{3 - e, -e, -e, 3 + e, 1 + e, 1 + e};
Physical Surface("surface", 3) = Surface In BoundingBox{-e, -e, 1 - e, 3 + e, 1 + e, 1 + e};
Physical Volume("fluid", 4) = {3};
Mesh.MeshSizeMax = 0.7;
Mesh.MeshSizeMin = 0.7;
