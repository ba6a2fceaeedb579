// A quarter of a sphere of radius 1 in a tube of radius 2.
SetFactory("OpenCASCADE");
Cylinder(1) = {0,0,-15, 0,0,30, 2, Pi/2};
Sphere(2) = {0,0,0,1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
e=1e-3;
Physical Surface("sphere",1) = Surface In BoundingBox{-1-e,-1-e,-1-e,1+e,1+e,1+e};
Physical Surface("symmetry",2) = {Surface In BoundingBox{-e,-3,-16,e,3,16}, Surface In BoundingBox{-3,-e,-16,3,e,16}};
Physical Volume("fluid",3)={3};
Mesh.MeshSizeMax = 1.5;
Mesh.MeshSizeFromCurvature = 12;
