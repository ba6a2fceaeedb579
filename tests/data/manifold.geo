// A small square post in a long channel, with four ribs further on.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 20, 1};
Rectangle(2) = {2.95, 0.45, 0, 0.1, 0.1};
For i In {0:3}
  Rectangle(3 + i) = {7 + 3*i, 0.5*(i % 2), 0, 1, 0.5};
EndFor
BooleanDifference(7) = {Surface{1}; Delete;}{Surface{2:6}; Delete;};
e = 1e-3;
Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{20 - e, -e, -e, 20 + e, 1 + e, e};
Physical Curve("post", 3) = Curve In BoundingBox{2.9, 0.4, -e, 3.1, 0.6, e};
Physical Surface("fluid", 4) = {7};
Mesh.MeshSizeMax = 0.6;
