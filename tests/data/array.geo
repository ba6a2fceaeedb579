// One cell of a square array of cylinders, with a solid fraction of 0.3. The cell's side is 1.
SetFactory("OpenCASCADE");
Rectangle(1) = {-0.5, -0.5, 0, 1, 1};
Disk(2) = {0, 0, 0, Sqrt(0.3/Pi)};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-3;
left[] = Curve In BoundingBox{-0.5 - e, -1, -e, -0.5 + e, 1, e};
right[] = Curve In BoundingBox{0.5 - e, -1, -e, 0.5 + e, 1, e};
bottom[] = Curve In BoundingBox{-1, -0.5 - e, -e, 1, -0.5 + e, e};
top[] = Curve In BoundingBox{-1, 0.5 - e, -e, 1, 0.5 + e, e};
Periodic Curve{right[0]} = {left[0]} Translate{1, 0, 0};
Periodic Curve{top[0]} = {bottom[0]} Translate{0, 1, 0};
Physical Curve("cylinder", 1) = Curve In BoundingBox{-0.4, -0.4, -e, 0.4, 0.4, e};
Physical Surface("fluid", 2) = {3};
Mesh.MeshSizeMax = 0.2;
