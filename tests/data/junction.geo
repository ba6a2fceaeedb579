// A T-junction with a narrower branch.
Point(1) = {0, 0, 0}; Point(2) = {5, 0, 0}; Point(3) = {5, 1, 0}; Point(4) = {2.6, 1, 0};
Point(5) = {2.6, 3, 0}; Point(6) = {2, 3, 0}; Point(7) = {2, 1, 0}; Point(8) = {0, 1, 0};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
Physical Curve("inlet", 1) = {8};
Physical Curve("outlet", 2) = {2};
Physical Curve("branch", 3) = {5};
Physical Surface("fluid", 4) = {1};
Mesh.MeshSizeMax = 0.7;
